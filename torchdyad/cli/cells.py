"""The cells of a sweep: each data set × model × point of the grid × seed, as the settings of one run."""

import contextlib
import hashlib
import itertools
import json
import re
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchdyad.cli import fit as fit_command
from torchdyad.cli.arguments import Changes, options_of
from torchdyad.cli.fingerprint import fingerprint
from torchdyad.cli.inspect import read
from torchdyad.messages import InputError, Notice, first_line
from torchdyad.options import FitOptions, SweepOptions
from torchdyad.options.flags import as_flags

FOLDER = "cells"
_MOST_CELLS = 100_000
_LONGEST_NAME = 100
# These loggers put each version into a folder of its own.
_VERSIONED = ("CSVLogger", "TensorBoardLogger")


@dataclass(frozen=True)
class Cell:
    """One run of a sweep.

    Attributes:
        name: That of its folder.
        labels: Its dataset, if they are named; its model; its value of each key of the grid; and its seed.
        settings: Those of ``torchdyad fit``.
    """

    name: str
    labels: dict[str, Any]
    settings: dict[str, Any]
    fingerprint: str

    @property
    def folder(self) -> Path:
        return Path(self.settings["out"])


def planned(sweep: SweepOptions, shared: dict[str, Any], out: Path) -> list[Cell]:
    """All cells, the seed changing fastest. A grid's value overrides a model's, and that a data set's."""
    datasets = sweep.datasets or {"": {}}
    models = sweep.models or {"model": {}}
    points = [
        dict(zip(sweep.grid, values, strict=True)) for values in itertools.product(*sweep.grid.values())
    ]
    seeds = sweep.seeds or [shared["seed"]]
    if (size := len(datasets) * len(models) * len(points) * len(seeds)) > _MOST_CELLS:
        raise InputError(f"The sweep has {size:,} cells, and the limit is {_MOST_CELLS:,}. Shorten the grid.")

    changes = Changes("fit", shared)
    hashes: dict[str, str] = {}
    cells = []
    for dataset, model, point in itertools.product(datasets, models, points):
        layers = {f"datasets: {dataset}": datasets[dataset], f"models: {model}": models[model], "grid": point}
        settings = changes.applied(layers)
        settings |= {"report": sweep.reports, "progress": False, "resume": False}
        # The scores are those of the model as it is given, so checks are made only if they are asked for.
        settings["second_model"] = bool(settings["second_model"])
        for seed in seeds:
            labels: dict[str, Any] = {"dataset": dataset} if sweep.datasets else {}
            labels |= {"model": model, **{key: _label(value) for key, value in point.items()}, "seed": seed}
            name = _folder_name(labels)
            own = settings | {"seed": seed, "out": str(out / FOLDER / name)}
            own["logger"] = _own_logger(own["logger"], name, out)
            with _blamed(labels):
                cells.append(Cell(name, labels, own, fingerprint(own, hashes)))
    return cells


def validate(cells: list[Cell]) -> None:
    """Read each cell's files and build its terms, so that a mistake is found before anything is fitted."""
    from torchdyad.api.withholding import withheld
    from torchdyad.fitting.pilot import own_weights
    from torchdyad.selection.search import Rules
    from torchdyad.selection.stages import problem_for
    from torchdyad.training.runner import quietly

    # The seeds of one model differ in nothing that could be refused.
    distinct = {json.dumps(cell.labels | {"seed": 0}): cell for cell in reversed(cells)}
    for cell in reversed(distinct.values()):
        with _blamed(cell.labels):
            fit_command.require_sound(cell.settings)
            options = options_of(FitOptions, cell.settings)
            if options.checkpoint or options.devices != 1 or options.num_nodes != 1:
                raise InputError("Each cell runs in one worker. Leave out checkpoint, devices and num_nodes.")
            with quietly(), warnings.catch_warnings(action="ignore", category=Notice):
                Rules.of(options)
                network, options = withheld(read(cell.settings)[0], replace(options, accelerator="cpu"))
                own_weights(problem_for(network, options))


@contextlib.contextmanager
def _blamed(labels: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        title = ", ".join(f"{key} {value}" for key, value in labels.items())
        raise InputError(f"The cell with {title}: {error}") from error


def run_cell(cell: Cell) -> dict[str, Any]:
    """Fit a cell into its folder. Returns its record for the journal, with any ``failure``."""
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            run = fit_command.fit_into(cell.settings, read(cell.settings)[0])
    except Exception as error:  # whatever stops one cell, the others go on
        cause = (
            str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {first_line(error)}"
        )
        return failed(cell, as_flags(" ".join(cause.split())))
    assert run is not None
    from torchdyad.results import labels

    fit = run.fit
    numbers = {**(fit.held_out or {}), "terms": len(fit.selected), "seconds": run.seconds}
    numbers |= {"fit_loglik": fit.llf, "fit_bic": fit.bic}
    if run.noise_terms is not None:
        numbers["noise_terms"] = run.noise_terms
    numbers["cell_seconds"] = time.perf_counter() - start
    return _record(cell) | {"numbers": numbers, "estimator": labels.title(fit)}


def failed(cell: Cell, cause: str) -> dict[str, Any]:
    return _record(cell) | {"failure": cause}


def _record(cell: Cell) -> dict[str, Any]:
    return {"cell": cell.name, "fingerprint": cell.fingerprint}


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    return json.dumps(value, ensure_ascii=False)


def _folder_name(labels: dict[str, Any]) -> str:
    """Readable where it can be. A hash tells apart names that a file system might not."""
    parts = [str(value) if key in ("dataset", "model") else f"{key}={value}" for key, value in labels.items()]
    safe = [re.sub(r"[^a-z0-9_=.-]+|^\.", "-", part.lower()) for part in parts]
    name = "+".join(safe)
    if safe == parts and len(name) <= _LONGEST_NAME:
        return name
    return f"{name[:_LONGEST_NAME]}+{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:8]}"


def _own_logger(spec: Any, name: str, out: Path) -> Any:
    """The logger with the cell's name as its version, so that cells do not write into each other's logs."""
    if isinstance(spec, list):
        return [_own_logger(each, name, out) for each in spec]
    if spec is True:
        spec = {"class_path": "pytorch_lightning.loggers.CSVLogger", "init_args": {"save_dir": str(out)}}
    if isinstance(spec, dict) and str(spec.get("class_path")).endswith(_VERSIONED):
        return spec | {"init_args": {**spec.get("init_args", {}), "version": name}}
    return spec
