"""A table read as an edge list."""

import re
from collections.abc import Set
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.graph import distinct_keys, pair_keys
from torchdyad.data.labels import all_integers, id_codes, label
from torchdyad.data.values import MISSING, is_blank, is_numeral, numbers
from torchdyad.io.cleaning.answers import FINISHED
from torchdyad.io.cleaning.weights import PairValues, weighed
from torchdyad.io.layouts.guess import Certainty, Guess, are_ends
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_POSITION = re.compile(r"(?i)column ?(\d+)")
# Guesses are checked on about this many rows.
_SAMPLE = 20_000


def guess(table: Table, options: ReadOptions, known: Set[str]) -> Guess:
    why = "the header names two ends" if headers.end_columns(table.top) else "no other layout fits"
    return Guess(Certainty.DEFAULT, why, partial(read_edge_list, table, options, known))


def read_edge_list(table: Table, options: ReadOptions, known: Set[str]) -> Ties:
    """The pairs in a table. ``known`` are labels from the node table, against which guesses are checked."""
    record = table.record
    width = table.shape[1]
    if width < 2:
        raise InputError(
            f"{table.where} has one column. An edge list needs two, separated by commas, semicolons, "
            "tabs or spaces."
        )
    header = _has_header(table, options, known)
    names = table.names if header else [f"column {k + 1}" for k in range(width)]
    if not header:
        table = replace(table, content=np.vstack([names, table.cells]))
    lines = table.lines[header:]
    nameless = not header or names == [str(k) for k in range(width)]
    ends = _ends(table, options, known, nameless)
    record.note("layout", f"edge list of {count(table.shape[0] - 1, 'row')}", "layout")
    record.note("header", "yes" if header else "none", "header")
    record.note("ends", f"'{names[ends[0]]}' → '{names[ends[1]]}'", "source", "target")
    if not nameless and _sender_is_guessed(names, options):
        first, second = (names[k] for k in ends)
        record.warn(
            "sender_guessed",
            f"{table.where}: the names do not tell who sends, so '{first}' is taken for the sender. If it is "
            f"'{second}', set source={second!r} and target={first!r}.",
        )

    both_ends = _side_by_side(table, ends).ravel()
    codes, ids = id_codes(both_ends, table.where)
    ties = Ties(record, ids, codes.reshape(-1, 2), lines=lines if table.header is None else None)
    ties.integers = table.index is not None and all_integers(both_ends)
    _require_ids(table, ties, (names[ends[0]], names[ends[1]]), header, nameless)

    columns = {
        name: table.below(k) for k, name in enumerate(names) if k not in ends and headers.meaning(name)
    }
    columns.pop(FINISHED, None)
    if unnamed := [k + 1 for k, name in enumerate(names) if k not in ends and not headers.meaning(name)]:
        record.note("left out", f"column {listing(unnamed)}, without a name")
    directions = _directions(columns)
    contacts = nameless and ends == (1, 2) and not options.source
    if contacts:
        # Such lists tell who met whom when. Further columns describe the two people.
        if options.weight is None:
            options = replace(options, weight=False)
        keys = ties.pairs[:, 0] * len(ids) + ties.pairs[:, 1]
        mirrored = len(distinct_keys(keys)) > len(distinct_keys(pair_keys(ties.pairs, len(ids))))
        ties.directed = None if mirrored or options.directed else False
    ties, rows = weighed(ties, columns, options, guess=True, semicolons=table.semicolons)
    if directions is not None:
        ties = ties.oriented(directions[rows])
    return _without_nobody(ties, options, known)


def _side_by_side(table: Table, columns: tuple[int, int]) -> np.ndarray:
    """(m, 2) the cells of two columns. Whole numbers beside decimal ones must not lose digits."""
    first, second = map(table.below, columns)
    if first.dtype == second.dtype:
        return np.column_stack([first, second])
    return np.column_stack([first.astype(object), second.astype(object)])


def _directions(columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """Whether each row is directed, if Gephi's column says so. That is taken out of ``columns``."""
    for name in [name for name in columns if headers.meaning(name) == "type"]:
        codes, kinds = id_codes(columns[name], name)
        words = np.array([kind.casefold() for kind in kinds], object)
        if len(words) and set(words) <= {"directed", "undirected", "mutual"}:
            del columns[name]
            return (words == "directed")[codes]
    return None


def _without_nobody(ties: Ties, options: ReadOptions, known: Set[str]) -> Ties:
    """A word for "missing" that only ever receives is an empty nomination, and no node."""
    words = (MISSING | {label(code) for code in options.codes("edges")}) - known
    nobody = pd.Index(ties.ids, dtype=object).isin(words)
    if nobody.any():
        nobody[ties.pairs[:, 0]] = False
    if not nobody.any():
        return ties
    empty = nobody[ties.pairs[:, 1]]
    what = f"{count(int(empty.sum()), 'row')} with the target {listing(map(repr, ties.ids[nobody]))}"
    ties.record.note("left out", what)
    ties.record.warn(
        "nobody",
        f"{ties.where}: took {what} to name nobody. If that is a node's id, list it in a node table.",
    )
    ties = ties.among(~empty)
    return replace(ties, ids=ties.ids[~nobody], pairs=(np.cumsum(~nobody) - 1)[ties.pairs])


def _has_header(table: Table, options: ReadOptions, known: Set[str]) -> bool:
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    first = table.cells[0]
    rest = table.cells[1:]
    names = table.names[:2]
    given = [name for name in (options.source, options.target, options.weight) if isinstance(name, str)]
    if given:
        return not all(_POSITION.fullmatch(name) and name not in table.names for name in given)
    if names[0] == "" and len(first) > 2:
        return True
    usual = headers.end_columns(first)
    if usual and len(names[0]) != 1:
        return True
    if not usual and any(name in known or is_numeral(name) for name in names):
        return False
    ids = {label(cell) for cell in pd.unique(rest[:, :2].ravel())}
    if usual:
        return not (names[0] in ids and names[1] in ids)
    if any(name in ids for name in names):
        return False
    if known or any(
        all(map(is_numeral, rest[:50, k])) and not is_numeral(first[k]) for k in range(len(first))
    ):
        return True
    raise InputError(
        f"{table.place(0)}: '{names[0]}' and '{names[1]}' may be column names or a tie. "
        "Set `header` to true or false."
    )


def _sender_is_guessed(names: list[str], options: ReadOptions) -> bool:
    """Whether the direction of the ties matters, and neither the header nor the user tells it."""
    is_told = options.source or options.target or headers.end_columns(names)
    return not (is_told or options.directed is False or options.two_mode or isinstance(options, PairValues))


def _require_ids(table: Table, ties: Ties, ends: tuple[str, str], header: bool, nameless: bool) -> None:
    """Refuse a row that lacks an id in one of the columns ``ends``, or that repeats their names."""

    def cells_with(name: str) -> np.ndarray:
        return (ties.ids == name)[ties.pairs]

    if not {"", ends[0]} & {*ties.ids}:
        return

    for row, side in np.argwhere(cells_with(""))[:1]:
        raise InputError(
            f"{table.place(row + header)}: '{ends[side]}' is empty. Each row needs two ids; "
            "nodes without ties belong in the node table."
        )
    if not nameless and (repeats := cells_with(ends[0])[:, 0] & cells_with(ends[1])[:, 1]).any():
        raise InputError(f"{table.place(int(repeats.argmax()) + 1)} repeats the header. Delete that line.")


def _ends(table: Table, options: ReadOptions, known: Set[str], nameless: bool) -> tuple[int, int]:
    """The columns of the source and of the target."""
    usual = headers.end_columns(table.top)
    if options.source or options.target:
        source = table.column(options.source) if options.source else usual and usual[0]
        target = table.column(options.target) if options.target else usual and usual[1]
        if source is None or target is None or source == target:
            raise InputError(f"{table.where}: set `source` and `target` to two different columns.")
        return source, target
    if usual or table.shape[1] == 2:
        return usual or (0, 1)
    sample = table.rows(slice(1, None, 1 + table.shape[0] // _SAMPLE))
    values = [{label(cell) for cell in column} for column in sample.T[:20]]
    if nameless and options.two_mode:
        return 0, 1
    if nameless:
        return _nameless_ends(table, sample, values, known)
    return _ends_by_exclusion(table, options, values, known)


def _ends_by_exclusion(
    table: Table, options: ReadOptions, values: list[set[str]], known: Set[str]
) -> tuple[int, int]:
    """The two columns that can be nothing else, given a sample of the first ones' ``values``."""
    names = [headers.meaning(cell) for cell in table.top]
    weight = headers.meaning(options.weight) if isinstance(options.weight, str) else None
    rest = [k for k, name in enumerate(names) if name not in ("", weight, *headers.WEIGHTS)]
    rest = [k for k in rest if table.names[k] not in (options.blocks, options.waves)]
    if len(rest) > 2:
        rest = [k for k in rest if names[k] not in (*headers.NOT_WEIGHTS, *headers.RELATIONS)]
    if len(rest) > 2 and known:
        rest = [k for k in rest if k >= len(values) or (values[k] <= known and not values[k] <= {"0", "1"})]
    if len(rest) > 2:
        rest = _ends_by_their_cells(table, rest) or rest
    if len(rest) != 2:
        raise InputError(
            f"{table.where}: which of {listing(table.top, 10)} hold the two ends of a tie? Set "
            "`source` and `target`; or layout='nominations' if a row is a person and all whom they name."
        )
    return rest[0], rest[1]


def _ends_by_their_cells(table: Table, columns: list[int]) -> list[int] | None:
    """Two that hold the same ids, and are numbered alike, as code1 and code2, or alone hold no numbers."""
    words = [k for k in columns if not all(is_numeral(cell) or is_blank(cell) for cell in table.below(k)[:8])]
    numbered = [
        sorted(each, key=table.names.__getitem__) for each in headers.numbered_sets(table.top).values()
    ]
    pairs = (each for each in (*numbered, words) if len(each) == 2 and {*each} <= {*columns})
    return next((each for each in pairs if are_ends(*map(table.below, each))), None)


def _nameless_ends(
    table: Table, sample: np.ndarray, values: list[set[str]], known: Set[str]
) -> tuple[int, int]:
    """The first two columns, unless a time stands in front."""

    def overlap(a: int, b: int) -> float:
        return len(values[a] & values[b]) / max(len(values[a] | values[b]), 1)

    if known and values[0] <= known and not values[2] <= known:
        return 0, 1
    if known and not values[0] <= known and values[1] | values[2] <= known and len(values[2]) > 2:
        first = 0.0
        later = 1.0
    else:
        first = overlap(0, 1)
        later = overlap(1, 2)
    # Weights that look like ids would often equal the target.
    if later < 0.25 or later <= first or len(sample) < 8 or (sample[:, 1] == sample[:, 2]).mean() > 0.005:
        return 0, 1
    if first < later / 3:
        table.record.warn(
            "times_pooled",
            f"{table.where}: columns 2 and 3 hold the same ids and column 1 does not, so it is taken for a "
            "time and ties of all times are pooled. If not, set source='column 1' and target='column 2'.",
        )
        return 1, 2
    times = numbers(sample[:, 0])
    if times is not None and (np.diff(times) >= 0).all() and len(sample) > 3 * len(values[1]):
        raise InputError(
            f"{table.where}: a row may be source, target and weight, or time, source and target. Set "
            "source='column 1' and target='column 2' for the first, or source='column 2' and target='column "
            "3'."
        )
    return 0, 1
