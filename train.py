"""Train a VaR-optimal policy. The same as `varq train`; `--help` lists the flags."""

import sys

from varq_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
