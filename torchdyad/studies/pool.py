"""Runs a study's replications on all cores, and keeps a journal from which it can resume."""

import gc
import json
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchdyad.messages import InputError, listing, progress_bar, require_format
from torchdyad.options import FitOptions, StudyOptions, implied_by, keywords
from torchdyad.studies.replication import check_design, replicate
from torchdyad.support.atomic import write_file
from torchdyad.support.plugins import describe

FORMAT = 4
_NO_EFFECT = ("workers", "replications", "progress", "resume", "checkpoint")


def continued(options: FitOptions, journal: Path) -> FitOptions:
    """The options with which to go on: a study that began on the plain grid ends on it."""
    try:
        saved = json.loads(journal.read_text().split("\n")[0])["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return options
    return replace(options, refine=False) if saved.get("refine") is not True else options


def run_study(study: StudyOptions, options: FitOptions, journal: Path) -> list[dict[str, Any]]:
    """The record of every replication, in order. Those that ``journal`` already holds are not run again."""
    check_design(study, options)
    settings = {
        name: value
        for name, value in describe(keywords(study) | keywords(options)).items()
        if name not in _NO_EFFECT
    }
    done = _read(journal, settings)
    write_file(
        journal,
        "".join(
            json.dumps(line) + "\n" for line in ({"format": FORMAT, "settings": settings}, *done.values())
        ).encode(),
    )
    # The sizes alternate, so that the time left is told rightly from the start.
    planned = [(n, k) for k in range(1, study.replications + 1) for n in study.sizes]
    waiting = [key for key in planned if key not in done]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ProcessPoolExecutor(study.workers or cores, multiprocessing.get_context("spawn"), _start_worker)
    bar = progress_bar(
        "study",
        options.progress,
        total=len(planned),
        initial=len(planned) - len(waiting),
        unit="run",
        smoothing=0.02,
    )
    try:
        with journal.open("a", buffering=1) as stream, bar:
            for future in as_completed([pool.submit(replicate, study, options, *key) for key in waiting]):
                record = future.result()
                done[record["n"], record["replication"]] = record
                stream.write(json.dumps(record) + "\n")
                bar.update()
    except BrokenProcessPool as error:
        raise InputError(
            "A worker process died, perhaps for lack of memory. Run the command again, "
            "with fewer `workers`, to go on."
        ) from error
    finally:
        for worker in multiprocessing.active_children():
            worker.terminate()
        pool.shutdown(cancel_futures=True)
    return [done[key] for key in sorted(planned)]


def _read(journal: Path, settings: dict[str, Any]) -> dict[tuple[int, int], dict[str, Any]]:
    if not journal.exists():
        return {}
    try:
        # What follows the last newline was cut off in the writing.
        head, *records = map(json.loads, journal.read_text().split("\n")[:-1])
        saved = (
            head["settings"]
            | implied_by(head["settings"], FitOptions)
            | implied_by(head["settings"], StudyOptions)
        )
        changed = [name for name, value in settings.items() if json.dumps(saved[name]) != json.dumps(value)]
    except (ValueError, KeyError) as error:
        raise InputError(f"{journal} is damaged. Delete it to start afresh.") from error
    require_format(head, FORMAT, str(journal))
    if changed:
        raise InputError(
            f"{journal} is from an unfinished study that differs in {listing(changed)}. Delete it, "
            "or choose another `out`."
        )
    return {(record["n"], record["replication"]): record for record in records}


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # With one thread, sums are added in one order, however many workers there are.
    torch.set_num_threads(1)
    tqdm.set_lock(threading.RLock())  # its own lock is a semaphore, which a terminated worker would leak
    gc.freeze()  # or each collection would walk through all that torch has imported

    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
