"""The soft-quantile loss, forward and backward, against sb3-contrib's quantile Huber loss."""

import torch
from sb3_contrib.common.utils import quantile_huber_loss

from benchmarks.common import median_seconds, print_header, print_row
from varq_torch import soft_quantile_loss


def compare(batch: int, quantiles: int) -> list[float]:
    prediction = torch.randn(batch, quantiles, requires_grad=True)
    target = torch.randn(batch, quantiles)
    levels = (torch.arange(quantiles) + 0.5) / quantiles
    return median_seconds(
        lambda: soft_quantile_loss(prediction, target, levels).backward(),
        lambda: quantile_huber_loss(prediction, target, levels[None, :, None], sum_over_quantiles=False).backward(),
    )


def main() -> None:
    torch.manual_seed(0)
    print_header("B×K×K'", "varq_torch", "sb3-contrib", "Ratio")
    for batch, quantiles in ((64, 32), (256, 64), (256, 200)):
        ours, theirs = compare(batch, quantiles)
        shape = f"{batch}×{quantiles}×{quantiles}"
        print_row(shape, f"{ours * 1e3:.2f} ms", f"{theirs * 1e3:.2f} ms", f"{theirs / ours:.1f}×")


if __name__ == "__main__":
    main()
