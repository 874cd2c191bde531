"""Counts what a call would cost on a GPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
ONE_BLOCK = "torchsep.functional.support.band_blocks.CPU_BLOCK_BYTES", 4 * 2**30
READING = {aten._local_scalar_dense, aten.nonzero, aten.equal}
# Multiplications and additions for each value of the result, from the operation's arguments.
ARITHMETIC: dict[Any, Callable[..., float]] = {
    **dict.fromkeys((aten.mm, aten.bmm, aten.mv), lambda left, *_: 2 * left.shape[-1]),
    **dict.fromkeys((aten.addmm, aten.baddbmm), lambda _, left, *__: 2 * left.shape[-1]),
    aten.linalg_cholesky_ex: lambda matrix, *_: matrix.shape[-1] / 3,
    aten.linalg_solve_triangular: lambda matrix, *_: matrix.shape[-1],
}


class Counts(NamedTuple):
    operations: int  # all that torch does not mark as views
    reads: int  # of values, by the host
    gigaflops: float  # in products, factorisations and solves


class _Operations(TorchDispatchMode):
    operations, reads, flops = 0, 0, 0.0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        self.operations += not function.is_view
        self.reads += function.overloadpacket in READING
        if each := ARITHMETIC.get(function.overloadpacket):
            values = result[0] if isinstance(result, tuple) else result
            self.flops += each(*args) * math.prod(values.shape) * (4 if values.is_complex() else 1)
        return result


class _Copies(TorchFunctionMode):
    """The reads that are no operation."""

    reads = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.reads += function in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.__array__)
        return function(*args, **(kwargs or {}))


@torch.no_grad()
def count(system: Callable[..., Any], waveform: torch.Tensor) -> Counts:
    """With all bands in one block, and after a first call, which builds the tables."""
    # Under `no_grad` a pipeline enters inference mode, in which composite operations would hide their parts.
    with patch(*ONE_BLOCK), torch.enable_grad():
        system(waveform[:1])
        with _Copies() as copies, _Operations() as launched:
            system(waveform)
    return Counts(launched.operations, launched.reads + copies.reads, launched.flops / 1e9)
