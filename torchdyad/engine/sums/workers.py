"""Tiles shared out among CPU threads.

A tile fits one core's cache, so a thread for each tile is faster than all threads on every operation.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# With more, the threads mostly wait for the interpreter.
_MOST_WORKERS = 8
_lent = threading.local()


def available() -> int:
    """How many workers to use: as many as torch has threads."""
    return min(getattr(_lent, "threads", None) or torch.get_num_threads(), _MOST_WORKERS)


@contextmanager
def threads_lent(keep: int = 1) -> Iterator[None]:
    """Leave torch ``keep`` threads, so that the others do not spin beside the workers."""
    before = getattr(_lent, "threads", None)
    threads = torch.get_num_threads()
    try:
        _lent.threads = before or threads
        torch.set_num_threads(keep)
        yield
    finally:
        _lent.threads = before
        torch.set_num_threads(threads)


def in_threads(work: Callable[[Iterator[Item]], Result], items: Sequence[Item], workers: int) -> list[Result]:
    """``work`` on every ``workers``-th item, at once and without gradients.

    The deal is fixed, so sums repeat exactly.
    """
    if workers <= 1:
        with torch.inference_mode():
            return [work(iter(items))]
    stop = threading.Event()

    def worker(k: int) -> Result:
        torch.set_num_threads(1)
        with torch.inference_mode():
            return work(item for item in items[k::workers] if not stop.is_set())

    with threads_lent():
        try:
            others = [_pool(os.getpid()).submit(worker, k) for k in range(1, workers)]
            return [worker(0), *(other.result() for other in others)]
        finally:
            stop.set()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork keeps no threads."""
    return ThreadPoolExecutor(_MOST_WORKERS, "torchdyad")
