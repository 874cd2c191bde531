"""Shields the ill-conditioned products from a caller's autocast, TF32 and compiler settings."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _ExactProducts:
    """Turns TF32 and bfloat16 products off while any thread is inside; torch has no per-call switch."""

    def __init__(self) -> None:
        self.backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
        self.lock = threading.Lock()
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
                    backend.fp32_precision = precision
                self.saved = []


_exact_products = _ExactProducts()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` eagerly and in its input's own precision."""

    def shielded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _exact_products, torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # The compiler has no complex kernels. Asking late spares plain users its slow import.
        run = torch.compiler.disable(shielded) if torch.compiler.is_compiling() else shielded
        return run(*args, **kwargs)

    return wrapper
