"""``torchdyad sweep``, and ``sweep`` for Python."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchdyad.cli.arguments import Changes, options_of, parse, with_inputs
from torchdyad.cli.cells import FOLDER, Cell, failed, planned, run_cell, validate
from torchdyad.cli.fingerprint import is_finished
from torchdyad.cli.folder import as_csv, as_yaml, require_writable, write_folder
from torchdyad.messages import InputError, count, progress_bar
from torchdyad.options import SweepOptions, keywords
from torchdyad.studies.journal import Journal, Record
from torchdyad.support.plugins import describe
from torchdyad.support.versions import versions

_TABLES = ("results.csv", "summary.csv", "differences.csv")
_FILES = (*_TABLES, "table.md", "table.tex", "summary.svg", "index.html", "config.yaml")
_JOURNALS = "journal"


def sweep(config: str | os.PathLike | Mapping[str, Any] | None = None, **settings: Any) -> pd.DataFrame:
    """Fit data sets × models × a grid × seeds into the folder ``out``, as ``torchdyad sweep`` does.

    Args:
        config: A YAML file, or what one would hold.
        **settings: Further keys, which override it. Data are named by their files.

    Returns:
        A row for each cell, as in results.csv.

    Example:
        >>> sweep(edges="ties.csv", holdout=0.1, grid={"closure": [False, True]}, seeds=[0, 1], out="runs/a")
    """
    flags = [f"--config={os.fspath(config)}"] if isinstance(config, str | os.PathLike) else []
    given = {**(config if isinstance(config, Mapping) else {}), **settings}
    if any(isinstance(given.get(name), pd.DataFrame) for name in ("edges", "nodes")):
        raise InputError("Each cell's config names its data, so give `edges` and `nodes` as files.")
    _, from_file = parse(["sweep", *flags], needs_out=False)
    return _sweep(Changes("sweep", from_file).applied({"sweep": describe(given)}))[0]


def run(settings: dict[str, Any]) -> None:
    try:
        results, table = _sweep(settings)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Run the same command again to go on.") from None
    failures = results["failure"].dropna()
    if table:
        print(f"{table}\n")
    print(f"{count(len(results), 'cell')}, of which {len(failures):,} failed or did not run", end="")
    print(f", the first with: {failures.iloc[0]}" if len(failures) else ".")
    out = Path(settings["out"]).expanduser()
    if settings["index"] is None:
        print(f"Results are in {out}. Open {out / 'index.html'} in a browser.")
    else:
        print(
            "Once all indices have run, the same command with --gather in place of --index writes the tables."
        )


def _sweep(settings: dict[str, Any]) -> tuple[pd.DataFrame, str]:
    """The results of the cells that were asked for, and the table as text if it was written."""
    if not settings["out"]:
        raise InputError("Name a folder for the results with `out`.")
    out = Path(settings["out"]).expanduser()
    options = options_of(SweepOptions, settings)
    require_writable(out, _FILES, "sweep")
    shared = {name: value for name, value in settings.items() if name not in keywords(options)}
    cells = planned(options, shared, out)
    if options.index is not None:
        if options.index >= len(cells):
            raise InputError(
                f"There are {count(len(cells), 'cell')}, so `index` runs from 0 to {len(cells) - 1}."
            )
        cells = [cells[options.index]]

    # The tasks of an array each keep their own journal, as they may not share a file system's locks.
    journal = Journal(out / _JOURNALS / f"{'all' if options.index is None else options.index}.jsonl")
    records = _recorded(out / _JOURNALS, cells)
    waiting = [cell for cell in cells if "numbers" not in records.get(cell.name, ())]
    if waiting and not options.gather:
        validate(waiting)
        journal.begin({"command": "sweep"}, [record for record in records.values() if "numbers" in record])
        bar = progress_bar(
            "sweep", settings["progress"], total=len(cells), initial=len(cells) - len(waiting), unit="cell"
        )
        with bar, contextlib.closing(_run_cells(waiting, options.workers)) as finished:
            for record in finished:
                records[record["cell"]] = record
                journal.add(record)
                bar.update()

    from torchdyad.report.sweep import results_of

    every = [records.get(cell.name) or failed(cell, "It has not been run.") for cell in cells]
    results = results_of([cell.labels for cell in cells], every)
    return results, _write(out, results, cells, settings) if options.index is None else ""


def _recorded(folder: Path, cells: list[Cell]) -> dict[str, Record]:
    """By cell, what any journal holds that is still true of its files, its settings and its folder."""
    by_name = {cell.name: cell for cell in cells}
    records: dict[str, Record] = {}
    for record in (each for path in sorted(folder.glob("*.jsonl")) for each in Journal(path).read()[1]):
        cell = by_name.get(record["cell"])
        if cell is None or record["fingerprint"] != cell.fingerprint:
            continue
        if "failure" in record:
            records.setdefault(cell.name, record)
        elif is_finished(cell.folder, cell.fingerprint):
            records[cell.name] = record
    return records


def _run_cells(cells: list[Cell], workers: int | None) -> Any:
    """Their records. One worker is this process itself, with all its threads."""
    from torchdyad.studies.pool import WorkerDied, cores, in_workers, visible_gpus

    gpus = visible_gpus() if any(cell.settings["accelerator"] != "cpu" for cell in cells) else []
    workers = min(workers or len(gpus) or cores(), len(cells))
    if workers == 1:
        yield from map(run_cell, cells)
        return
    waiting = {cell.name: cell for cell in cells}
    while waiting:
        try:
            yield from _crossed_off(
                in_workers([partial(run_cell, each) for each in waiting.values()], workers, gpus), waiting
            )
        except WorkerDied:
            # Of several workers, any may have been the cause. With one, it is the first cell that is left.
            if workers == 1:
                yield failed(
                    waiting.pop(next(iter(waiting))), "Its process died, perhaps for lack of memory."
                )
            workers = 1


def _crossed_off(records: Any, waiting: dict[str, Cell]) -> Iterator[Record]:
    with contextlib.closing(records):
        for record in records:
            del waiting[record["cell"]]
            yield record


def _write(out: Path, results: pd.DataFrame, cells: list[Cell], settings: dict[str, Any]) -> str:
    """Write the tables, the picture and the page. Returns the main table as text."""
    from torchdyad.report.sweep import SweepReport

    report = SweepReport(results, [key for key in cells[0].labels if key != "seed"])
    links = [
        f"{FOLDER}/{cell.name}/{'report.html' if cell.settings['report'] else 'summary.json'}"
        for cell in cells
    ]
    table = report.table()
    picture = report.picture()
    config = with_inputs(settings, os.path.abspath) | {"gather": False}
    contents = [
        *map(as_csv, (results, report.summary, report.differences)),
        table.to_markdown().encode(),
        table.to_latex().encode(),
        picture,
        report.page(picture, links).encode(),
        as_yaml(config),
    ]
    summary = {"command": "sweep", "cells": len(cells), "failed": int(results["failure"].count())}
    write_folder(out, dict(zip(_FILES, contents, strict=True)), summary | {"versions": versions()})
    return repr(table)
