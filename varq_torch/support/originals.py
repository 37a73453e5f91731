# TEMP-ALIAS
import sys

from varq_torch._kernels.watcher import imports
from varq_torch._kernels.watcher.code import CodeWatch as Code

__all__ = ["Code", "remember"]


def remember(name: str, *others: type) -> None:
    for own, module in list(sys.modules.items()):
        if module and name in (own, own.rpartition(".")[0]):
            imports._record(module)
