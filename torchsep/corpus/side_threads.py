"""Threads that read and write while the main one computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")


def side_threads(count: int) -> ThreadPoolExecutor:
    """Threads whose tensor operations stay on them. A second OpenMP team would halve the speed of the first."""
    openmp = _openmp()

    def keep_to_one_core() -> None:
        torch.get_num_threads()  # settles the thread's count, which torch would else reset on first use
        openmp.limit(limits=1)  # unlike torch.set_num_threads, this holds for the calling thread alone

    return ThreadPoolExecutor(count, initializer=keep_to_one_core)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def read_ahead(parts: Iterable[Part], most: int) -> Iterator[Part]:
    """The same parts, of which a side thread makes so many before they are asked for."""
    thread, remaining = side_threads(1), iter(parts)

    def following() -> Part | None:
        return next(remaining, None)

    try:
        coming = deque(thread.submit(following) for _ in range(most))
        while (part := coming.popleft().result()) is not None:
            coming.append(thread.submit(following))
            yield part
    finally:
        thread.shutdown(wait=False, cancel_futures=True)


def write_behind(write: Callable[[Part], None], parts: Iterable[Part], most: int) -> None:
    """Writes them in order on a side thread, which may fall behind by so many."""
    thread, waiting = side_threads(1), deque[Future[None]]()
    try:
        for part in parts:
            waiting.append(thread.submit(write, part))
            if len(waiting) > most:
                waiting.popleft().result()
        for future in waiting:
            future.result()
    finally:
        thread.shutdown(cancel_futures=True)
