"""Runs a study's replications, but for those that its journal already holds."""

import contextlib
import json
from dataclasses import replace
from functools import partial
from typing import Any

from torchdyad.messages import InputError, listing, progress_bar
from torchdyad.options import FitOptions, StudyOptions, implied_by, keywords
from torchdyad.studies.journal import Journal, Record
from torchdyad.studies.pool import cores, in_workers
from torchdyad.studies.replication import check_design, replicate
from torchdyad.support.plugins import describe

_NO_EFFECT = ("workers", "replications", "progress", "resume", "checkpoint")


def continued(options: FitOptions, journal: Journal) -> FitOptions:
    """The options with which to go on: a study that began on the plain grid ends on it."""
    saved, _ = journal.read()
    if saved is None or saved.get("refine") is True:
        return options
    return replace(options, refine=False)


def run_study(study: StudyOptions, options: FitOptions, journal: Journal) -> list[Record]:
    """The record of every replication, in order."""
    check_design(study, options)
    described = describe(keywords(study) | keywords(options))
    settings = {name: value for name, value in described.items() if name not in _NO_EFFECT}
    done = {(record["n"], record["replication"]): record for record in _finished(journal, settings)}
    journal.begin(settings, done.values())
    # The sizes alternate, so that the time left is told rightly from the start.
    planned = [(n, k) for k in range(1, study.replications + 1) for n in study.sizes]
    tasks = [partial(replicate, study, options, *key) for key in planned if key not in done]
    bar = progress_bar(
        "study",
        options.progress,
        total=len(planned),
        initial=len(planned) - len(tasks),
        unit="run",
        smoothing=0.02,
    )
    with bar, contextlib.closing(in_workers(tasks, study.workers or cores())) as records:
        for record in records:
            done[record["n"], record["replication"]] = record
            journal.add(record)
            bar.update()
    return [done[key] for key in sorted(planned)]


def _finished(journal: Journal, settings: dict[str, Any]) -> list[Record]:
    """The journal's records. One of other settings is refused."""
    saved, records = journal.read()
    if saved is None:
        return []
    saved |= implied_by(saved, FitOptions) | implied_by(saved, StudyOptions)
    if changed := [name for name, value in settings.items() if json.dumps(saved[name]) != json.dumps(value)]:
        raise InputError(
            f"{journal.path} is from an unfinished study that differs in {listing(changed)}. Delete it, or "
            "choose another `out`."
        )
    return records
