"""Shields the ill-conditioned products from a caller's autocast, TF32 and compiler settings."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HOLDS_PRODUCTS = re.compile(r"mm|Mm|mv|Mv|Dot|Linalg")  # among the names of autograd's nodes


class _ExactProducts:
    """Turns TF32 and bfloat16 products off while any thread is inside; torch has no per-call switch."""

    def __init__(self) -> None:
        self.backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
        self.lock = threading.RLock()
        self.depth = 0
        self.overall = "highest"
        self.saved: list[str] = []

    def __enter__(self) -> None:
        with self.lock:
            self.depth += 1
            current = [backend.fp32_precision for backend in self.backends]
            if self.depth == 1 and not set(current) <= {"none", "ieee"}:
                self.saved, self.overall = current, "highest"
                with suppress(RuntimeError):  # raised where the caller set the backends one by one
                    self.overall = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0 and self.saved:
                torch.set_float32_matmul_precision(self.overall)
                for backend, precision in zip(self.backends, self.saved, strict=True):
                    # A value that was only inherited must go on following `torch.backends.fp32_precision`.
                    backend.fp32_precision = "none"
                    if backend.fp32_precision != precision:
                        backend.fp32_precision = precision
                self.saved = []


_exact_products = _ExactProducts()
_thread = threading.local()


class _ExactNode:
    """Holds the products exact while one node of the backward pass runs."""

    def __init__(self) -> None:
        self.held = ExitStack()

    def enter(self, *_: object) -> None:
        self.held.enter_context(_exact_products)

    def leave(self, *_: object) -> None:
        self.held.close()

    __del__ = leave  # for a node that raised


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` eagerly and in its input's own precision, and its backward pass too."""

    def shielded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if getattr(_thread, "is_inside", False):
            return function(*args, **kwargs)
        _thread.is_inside = True
        try:
            with _exact_products, torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
                result = function(*args, **kwargs)
        finally:
            _thread.is_inside = False
        _shield_backward(result, (args, tuple(kwargs.values())))
        return result

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler has no complex kernels. Asking late spares plain users its slow import.
        run = torch.compiler.disable(shielded) if torch.compiler.is_compiling() else shielded
        return run(*args, **kwargs)

    return wrapper


def _shield_backward(outputs: object, inputs: object) -> None:
    """Only the nodes in between are hooked, so a network before or after keeps its TF32."""
    seen, waiting = {None, *_nodes(inputs)}, list(_nodes(outputs))
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        waiting += (earlier for earlier, _ in node.next_functions)
        if _HOLDS_PRODUCTS.search(node.name()):
            guard = _ExactNode()
            node.register_prehook(guard.enter)
            node.register_hook(guard.leave)


def _nodes(value: object) -> Iterator[Any]:
    if isinstance(value, Tensor):
        yield value.grad_fn
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _nodes(part)
