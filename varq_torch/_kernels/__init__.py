"""Compiled fast paths: only ever a faster way to the results of the torch code, which is the definition.

On a small network nearly all of torch's time goes to the calls themselves. These do the same sums in a few calls, on
the modules' own weights. Each serves only the very code that it copies, and steps aside for a subclass, a patch or a
hook. The tests hold each to that code.
"""

from varq_torch._kernels.acting import FastValues
from varq_torch._kernels.adam import FastAdam
from varq_torch._kernels.updates import faster

__all__ = ["FastAdam", "FastValues", "faster"]
