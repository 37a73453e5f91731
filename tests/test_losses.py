import pytest
import torch

from benchmarks.plain import pairwise_loss
from varq_torch import InputError, losses, quantile_huber_loss, soft_quantile_loss
from varq_torch.support.kernels import allowing_kernels

KAPPAS = [0, 1e-12, 1e-8, 1e-4, 0.3, 1]


def sample(kind, kappa):
    prediction = torch.randn(5, 7, dtype=torch.float64)
    target = torch.randn(5, 37, dtype=torch.float64)
    if kind == "ties":
        return prediction.round(), target.round()
    if kind == "large":
        return 1e4 + prediction, 1e4 + target
    if kind == "clusters":  # far apart, each about as wide as the band
        return tuple(1e4 * x.sign() + kappa * torch.randn_like(x) for x in (prediction, target))
    if kind == "one target":
        return prediction, target[:, :1]
    return prediction, target


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["plain", "ties", "large", "clusters", "one target"])
@pytest.mark.parametrize("kappa", KAPPAS)
def test_both_paths_equal_the_pairwise_loss(kappa, kind, dtype):
    prediction, target = (x.to(dtype) for x in sample(kind, kappa))
    levels = torch.rand(5, 7, dtype=dtype)
    upstream = torch.randn(5, 7, dtype=dtype)
    exact = prediction.double().detach().requires_grad_()
    expected = pairwise_loss(exact, target.double(), levels.double(), kappa)
    expected.backward(upstream.double())

    for compiled in (True, False):
        guess = prediction.clone().requires_grad_()
        with allowing_kernels(compiled):
            loss = soft_quantile_loss(guess, target, levels, kappa, reduction="none")
        loss.backward(upstream)
        tolerance = 1e-6 if dtype == torch.float32 else 1e-11
        assert loss.dtype == dtype
        torch.testing.assert_close(loss.double(), expected, rtol=tolerance, atol=1e-30)
        torch.testing.assert_close(guess.grad.double(), exact.grad, rtol=tolerance, atol=tolerance)


def test_the_definition_is_taken_a_few_rows_at_a_time(monkeypatch):
    prediction = torch.randn(7, 4, requires_grad=True)
    target = torch.randn(7, 5)
    levels = torch.rand(7, 4)
    expected = pairwise_loss(prediction, target, levels, 0.3).mean()
    monkeypatch.setattr(losses, "_PAIRS_ON_A_CPU", 60)
    with allowing_kernels(False):
        loss = soft_quantile_loss(prediction, target, levels, 0.3)
        with torch.inference_mode():
            torch.testing.assert_close(soft_quantile_loss(prediction + 0, target + 0, levels + 0, 0.3), expected)
    torch.testing.assert_close(*[(each, torch.autograd.grad(each, prediction)) for each in (loss, expected)])


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("kappa", [0, 1e-4, 0.5])
@pytest.mark.parametrize("loss", [soft_quantile_loss, quantile_huber_loss])
def test_gradgradcheck(loss, kappa, reduction, compiled):
    tensors = [torch.rand(*shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3), (2, 4), (3,))]
    others = [each.detach() for each in tensors[1:]]
    with allowing_kernels(compiled):
        assert torch.autograd.gradgradcheck(lambda *inputs: loss(*inputs, kappa, reduction), tensors)
        assert torch.autograd.gradgradcheck(lambda guess: loss(guess, *others, kappa, reduction), tensors[:1])


def test_second_derivatives_derived_by_hand():
    """At level 0.2 and kappa 0.5 they are 0.2·κ above the band, 0.2/κ from 0 up, 0.8/κ below 0, and 0.8·κ under it."""
    target = torch.zeros(1, 1)
    levels = torch.full((4,), 0.2)
    hessian = torch.autograd.functional.hessian(
        lambda guess: soft_quantile_loss(guess[None], target, levels, 0.5, "none").sum(), torch.tensor([-2, 0, 0.25, 2])
    )
    torch.testing.assert_close(hessian, torch.diag(torch.tensor([0.1, 0.4, 1.6, 0.4])))


def test_a_target_that_was_computed_from_the_prediction():
    prediction = torch.rand(2, 3, dtype=torch.float64, requires_grad=True)
    levels = torch.rand(3).double()

    def loss(guess):
        return soft_quantile_loss(guess, guess.sin() + 0.1, levels, 0.5)

    assert torch.autograd.gradcheck(loss, [prediction]) and torch.autograd.gradgradcheck(loss, [prediction])


def test_values_derived_by_hand():
    # Errors 2 and -0.25 at level 0.2, kappa 0.5: 0.2·(0.25 + 1.5 + 0.5625) and 0.8·0.0625.
    prediction = torch.tensor([[1.0]], requires_grad=True)
    loss = soft_quantile_loss(prediction, torch.tensor([[3.0, 0.75]]), torch.tensor([0.2]), 0.5)
    loss.backward()
    assert loss.item() == pytest.approx((0.4625 + 0.05) / 2)
    assert prediction.grad.item() == pytest.approx((-0.2 * 1.75 + 0.8 * 0.5) / 2)


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("kappa", [0, 1e-4, 0.5])
def test_gradcheck_in_every_argument(kappa, reduction):
    tensors = [torch.rand(*shape, dtype=torch.float64, requires_grad=True) for shape in ((3, 4), (3, 6), (4,))]
    assert torch.autograd.gradcheck(lambda *inputs: soft_quantile_loss(*inputs, kappa, reduction), tensors)


def test_the_quantiles_of_a_skewed_distribution_are_recovered():
    levels = torch.tensor([0.1, 0.5, 0.9])
    prediction = torch.zeros(1, 3, requires_grad=True)
    for step in range(400):
        soft_quantile_loss(prediction, torch.empty(1, 2000).exponential_(), levels).backward()
        with torch.no_grad():
            prediction -= 3 * 0.995**step * prediction.grad
        prediction.grad = None
    torch.testing.assert_close(prediction[0], -torch.log(1 - levels), rtol=0.04, atol=0)


def test_the_huber_minimiser_is_not_unique_and_the_soft_one_is():
    """The paper's example: X = ±1, level 0.5, kappa 0.5."""
    guess = torch.linspace(-0.5, 0.5, 11, dtype=torch.float64)[None]
    target = torch.tensor([[-1.0, 1.0]], dtype=torch.float64)
    levels = torch.full((11,), 0.5)
    huber = pairwise_loss(guess, target, levels, 0.5, soft=False)[0]
    soft = soft_quantile_loss(guess, target, levels, 0.5, reduction="none")[0]
    assert huber.max() - huber.min() < 1e-15
    assert (soft[:6].diff() < -1e-3).all() and (soft[5:].diff() > 1e-3).all()


def test_strided_tensors_and_shared_levels():
    prediction = torch.randn(7, 5).T
    target = torch.randn(5, 6)[:, ::2]
    levels = torch.rand(14)[::2]
    expected = pairwise_loss(prediction, target, levels, 1e-4).mean()
    torch.testing.assert_close(soft_quantile_loss(prediction, target, levels), expected)


def test_another_device_needs_no_kernel():
    prediction = torch.empty(3, 4, device="meta", requires_grad=True)
    soft_quantile_loss(prediction, torch.empty(3, 5, device="meta"), torch.empty(4, device="meta")).backward()
    assert prediction.grad.shape == (3, 4)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("which", [0, 1])
def test_non_finite_input_is_never_hidden(which, bad):
    tensors = [torch.randn(2, 4), torch.randn(2, 5)]
    tensors[which][1, 2] = bad
    assert not soft_quantile_loss(*tensors, torch.rand(4)).isfinite()


@pytest.mark.parametrize(
    "shapes",
    [((3, 4), (1, 5), (4,)), ((3, 4), (3, 5), (5,)), ((3, 4), (3, 5), (1, 4)), ((3, 4), (3, 5), (3, 1)),
     ((4,), (4,), (4,)), ((3, 4, 1), (3, 5), (4,)), ((3, 4), (3, 0), (4,))],
)  # fmt: skip
def test_wrong_shapes_never_broadcast(shapes):
    with pytest.raises(InputError, match="Expected prediction"):
        soft_quantile_loss(*(torch.rand(shape) for shape in shapes))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"kappa": 2}, "kappa"), ({"kappa": -1}, "kappa"), ({"reduction": "sum"}, "reduction"),
     ({"levels": torch.tensor([25.0, 50.0])}, "levels must lie"), ({"target": torch.ones(1, 2).double()}, "float32")],
)  # fmt: skip
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        soft_quantile_loss(
            **{"prediction": torch.ones(1, 2), "target": torch.ones(1, 2), "levels": torch.rand(2)} | change
        )


def test_a_model_that_uses_the_loss_compiles():
    layer = torch.nn.Linear(3, 8)
    batch = torch.randn(5, 3)
    target = torch.randn(5, 6)
    levels = torch.rand(8)

    def loss():
        return soft_quantile_loss(layer(batch), target, levels, 0.1)

    eager, compiled = (
        (value := each(), *torch.autograd.grad(value, layer.weight))
        for each in (loss, torch.compile(loss, backend="aot_eager", fullgraph=True))
    )
    torch.testing.assert_close(eager, compiled)
