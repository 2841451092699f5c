"""Runs the tasks of a study or a sweep in worker processes, which stay warm from one to the next."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import torch
from tqdm import tqdm

from torchdyad.messages import InputError
from torchdyad.studies.journal import Record

Task = Callable[[], Record]
"""It must be picklable, as a ``functools.partial`` of a module's function is."""


class WorkerDied(InputError):
    """A worker process has ended in the middle of a task."""


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES would name them."""
    named = [each for each in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if each]
    return (named or list(map(str, range(torch.cuda.device_count()))))[: torch.cuda.device_count()]


def in_workers(
    tasks: Sequence[Task], workers: int, gpus: Sequence[str] = ()
) -> Generator[Record, None, None]:
    """The record of each task, as soon as it is done. Raises ``WorkerDied``.

    Args:
        gpus: Those to deal out to the workers, each of which then sees only its own.
    """
    context = _context()
    own_gpus = None
    if gpus:
        own_gpus = context.SimpleQueue()
        for worker in range(workers):
            own_gpus.put(gpus[worker % len(gpus)])
    before = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, _start_worker, (dict(os.environ), own_gpus))
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    except BrokenProcessPool as error:
        raise WorkerDied(
            "A worker process died, perhaps for lack of memory. Run the command again, with fewer `workers`, "
            "to go on. In a script, call this under `if __name__ == '__main__':`."
        ) from error
    finally:
        for process in set(multiprocessing.active_children()) - before:
            process.terminate()
        pool.shutdown(cancel_futures=True)


def _context() -> Any:
    """Importing torch takes seconds. On Linux one process does that, and the workers are copies of it."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchdyad.studies.replication", "torchdyad.api.fitting"])
    return context


def _start_worker(environment: dict[str, str], own_gpus: Any) -> None:
    os.environ.update(environment)
    if own_gpus is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = own_gpus.get()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # With one thread, sums are added in one order, however many workers there are.
    torch.set_num_threads(1)
    tqdm.set_lock(threading.RLock())  # its own lock is a semaphore, which a terminated worker would leak
    gc.freeze()  # or each collection would walk through all that torch has imported

    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
