"""A row for each person that holds all waves: friend11 to friend43, or friend1_w1 to friend3_w4."""

import re
from collections import defaultdict
from collections.abc import Set
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data.labels import id_labels
from torchdyad.data.values import is_blank
from torchdyad.io.cleaning.waves import by_wave, wave_column
from torchdyad.io.layouts import nominations
from torchdyad.io.layouts.guess import Certainty, Guess, may_be_survey
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import listing
from torchdyad.options import ReadOptions

_WAVE = r"(?:wave|time|w|t)[._ -]?(?P<wave>\d+)"
_STEM = r"(?P<stem>[^\W\d]\D*?)[._ #-]*"
_NAMED = [
    re.compile(rf"(?i){_STEM}(?P<rank>\d+)[._ -]*{_WAVE}"),
    re.compile(rf"(?i){_STEM}[._ -]{_WAVE}[._ -]+(?P<rank>\d+)"),
    re.compile(rf"(?i){_WAVE}[._ -]*{_STEM}(?P<rank>\d+)"),
    re.compile(rf"(?i){_STEM}[._ -]{_WAVE}(?P<rank>)"),
]
# These do not say which number is the wave's.
_UNNAMED = [
    re.compile(rf"{_STEM}(?P<wave>\d+)[._ -](?P<rank>\d+)"),
    re.compile(rf"{_STEM}(?P<wave>[1-9])(?P<rank>\d\d?)"),
]
_ONE_NUMBER = re.compile(rf"{_STEM}(?P<wave>\d+)(?P<rank>)")

Grid = dict[tuple[int, int], int]
"""By wave and rank, the position of a column."""


def guess(table: Table, options: ReadOptions, known: Set[str]) -> Guess | None:
    """The table is made long, with a row for each person and wave, and then read as nominations."""
    if not may_be_survey(options) or options.target or options.header is False or options.loops:
        return None
    if wave_column(table.names, replace(options, waves=options.waves or True)):
        return None
    grids = _grids(table, with_single_columns=bool(options.waves))
    if not grids or (not options.waves and _names_one_wave(options)):
        return None
    name = options.waves if isinstance(options.waves, str) else "wave"
    long = nominations.guess(_lengthened(table, grids, name), options, known, lengthened=True)
    if long is None:
        return None

    def read() -> Ties:
        first_ranks = (
            table.names[k] for grid in grids.values() for (_, rank), k in grid.items() if rank == 1
        )
        table.record.note("waves", f"in the names of the columns: {listing(first_ranks, 8)}", "waves")
        return long.read()

    return Guess(Certainty.NAMES, "its columns are numbered by wave, and hold ids", read)


def _names_one_wave(options: ReadOptions) -> bool:
    """Whether ``relation`` is such as friend_w2, which ``nominations`` reads as it stands."""
    return bool(re.search(r"[^:\d]\d+$", options.relation or "")) and ":" not in str(options.relation)


def _grids(table: Table, with_single_columns: bool) -> dict[str, Grid]:
    """By question, its columns. Only questions that were asked in several waves count."""
    patterns = [*_NAMED, *_UNNAMED]
    for pattern in [*patterns, _ONE_NUMBER] if with_single_columns else patterns:
        found: dict[str, Grid] = defaultdict(dict)
        for k, name in enumerate(table.names):
            if parts := pattern.fullmatch(name):
                found[parts["stem"]][int(parts["wave"]), int(parts["rank"] or 1)] = k
        if pattern is _UNNAMED[1]:
            # friend11 and friend21 may as well be two of thirty.
            found = {stem: grid for stem, grid in found.items() if not _has_single_digits(table, stem)}
        if pattern in _UNNAMED:
            found = {stem: _oriented(grid, table) for stem, grid in found.items()}
        if grids := {stem: grid for stem, grid in found.items() if _is_whole(grid)}:
            return grids
    return {}


def _has_single_digits(table: Table, stem: str) -> bool:
    return any(re.fullmatch(rf"{re.escape(stem)}[._ #-]*\d", name) for name in table.names)


def _is_whole(grid: Grid) -> bool:
    """Whether there are several waves, each with ranks that count from 1."""
    ranks = defaultdict(set)
    for wave, rank in grid:
        ranks[wave].add(rank)
    return len(ranks) > 1 and all(each == set(range(1, len(each) + 1)) for each in ranks.values())


def _oriented(grid: Grid, table: Table) -> Grid:
    """The grid, or its transpose if that has far fewer repeats: within a wave, nobody is named twice."""

    def repeats(candidate: Grid) -> int:
        cells = [
            (wave, row, name)
            for (wave, _), k in candidate.items()
            for row, name in enumerate(id_labels(table.cells[1:500, k], table.where))
            if not is_blank(name) and name != "0"
        ]
        return int(pd.DataFrame(cells).duplicated().sum())

    turned = {(rank, wave): k for (wave, rank), k in grid.items()}
    return turned if 2 * repeats(turned) + 2 < repeats(grid) else grid


def _lengthened(table: Table, grids: dict[str, Grid], wave_name: str) -> Table:
    """A row for each person and wave. One who gave no answer of any kind in a wave has no row for it."""
    names = table.names
    body = table.cells[1:]
    waves = sorted({wave for grid in grids.values() for wave, _ in grid})
    columns: dict[str, list[int | None]] = {}
    for stem, grid in grids.items():
        ranks = sorted({rank for _, rank in grid})
        for rank in ranks:
            columns[f"{stem}{rank}" if len(ranks) > 1 else stem] = [grid.get((wave, rank)) for wave in waves]
    asked = {k for places in columns.values() for k in places}
    rest = [name for k, name in enumerate(names) if k not in asked]
    changing = by_wave(rest, list(map(str, waves)))
    columns |= {stem: list(map(names.index, each)) for stem, each in changing.items()}
    of_waves = list(columns)
    taken = {name for each in changing.values() for name in each}
    lasting: dict[str, list[int | None]] = {
        name: [names.index(name)] * len(waves) for name in rest if name not in taken
    }
    columns = lasting | columns

    blank = np.full(len(body), "", object)
    cells = {
        name: np.concatenate([blank if k is None else body[:, k] for k in places])
        for name, places in columns.items()
    }
    cells[wave_name] = np.repeat(np.array(list(map(str, waves)), object), len(body))
    answered = np.ones(len(waves) * len(body), bool)
    if changing:
        answered = ~np.all([list(map(is_blank, cells[name])) for name in of_waves], 0)
    levels = {place: table.coded.get(places[0] or 0) for place, places in enumerate(columns.values())}
    return replace(
        table,
        content=np.vstack([np.array(list(cells), object), np.stack(list(cells.values()), 1)[answered]]),
        lines=np.r_[table.lines[0], np.tile(table.lines[1:], len(waves))[answered]],
        index=None if table.index is None else pd.RangeIndex(answered.sum()),
        coded={place: each for place, each in levels.items() if each is not None},
    )
