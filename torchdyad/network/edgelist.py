"""A table read as an edge list."""

from collections.abc import Set

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, listing
from torchdyad.network import headers
from torchdyad.network.labels import all_integers, id_labels, label
from torchdyad.network.tables import Table
from torchdyad.network.ties import Ties
from torchdyad.network.values import is_blank, is_numeral, numbers
from torchdyad.options import ReadOptions


def read_edge_list(table: Table, options: ReadOptions, known: Set[str]) -> Ties:
    """The pairs in a table.

    ``known`` are labels from the node table, which help to tell a header from a tie.
    """
    where, width = table.where, table.cells.shape[1]
    if width < 2:
        raise InputError(
            f"{where} has one column. An edge list needs two, separated by commas, semicolons, "
            "tabs or spaces."
        )
    header = _has_header(table, options, known)
    names = [label(cell) for cell in table.cells[0]] if header else [f"column {k + 1}" for k in range(width)]
    body, notices = table.cells[header:], list(table.notices)
    ends = _ends(table, options) if header else (0, 1)
    labels = np.stack([id_labels(body[:, k], where) for k in ends], axis=1)
    for row, side in np.argwhere(labels == "")[:1]:
        raise InputError(
            f"{table.place(row + header)}: '{names[ends[side]]}' is empty. Each row needs two ids; "
            "nodes without ties belong in the node table."
        )
    repeats = (labels == [names[k] for k in ends]).all(axis=1)
    for row in np.flatnonzero(repeats)[:1]:
        raise InputError(f"{table.place(row + header)} repeats the header. Delete that line.")

    others = [k for k in range(width) if k not in ends and headers.meaning(names[k]) != ""]
    weight = _weight_column(table, options, names, others, body)
    directed = None
    for k in list(others):
        kinds = (
            {label(cell).casefold() for cell in body[:, k]} if headers.meaning(names[k]) == "type" else None
        )
        if kinds in ({"directed"}, {"undirected"}):
            directed = kinds == {"directed"}
            others.remove(k)
    unused = [names[k] for k in others if k != weight]
    if unused and options.weight is not False:
        notices.append(
            f"{where}: did not use {listing(map(repr, unused))}. To read a column as weights, set `weight`."
        )
    weights = None
    if weight is not None:
        weights = numbers(body[:, weight], options.decimal, table.semicolons)
        if weights is None:
            row = next(
                (k for k, cell in enumerate(body[:, weight]) if not (is_blank(cell) or is_numeral(cell))),
                None,
            )
            if row is None:
                raise InputError(f"{where}: the decimal mark in '{names[weight]}' is unclear. Set `decimal`.")
            raise InputError(
                f"{table.place(row + header)}: the weight '{body[row, weight]}' is not a number. "
                "Correct it, or set weight=False."
            )
    codes, ids = pd.factorize(labels.ravel())
    lines = table.lines[header:] if table.header is None else None
    integers = table.index is not None and all_integers(body[:, list(ends)].ravel())
    return Ties(
        where, ids, codes.reshape(-1, 2), weights, lines, directed, integers=integers, notices=notices
    )


def _has_header(table: Table, options: ReadOptions, known: Set[str]) -> bool:
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    first, rest = table.cells[0], table.cells[1:]
    names = [label(cell) for cell in first[:2]]
    if (
        options.source
        or options.target
        or isinstance(options.weight, str)
        or (names[0] == "" and len(first) > 2)
    ):
        return True
    ids = {label(cell) for cell in pd.unique(rest[:, :2].ravel())}
    if headers.end_columns(first):
        return not (names[0] in ids and names[1] in ids and len(names[0]) == 1)
    if any(name in ids or name in known or is_numeral(name) for name in names):
        return False
    if known or any(
        all(map(is_numeral, rest[:50, k])) and not is_numeral(first[k]) for k in range(len(first))
    ):
        return True
    raise InputError(
        f"{table.place(0)}: '{names[0]}' and '{names[1]}' may be column names or a tie. "
        "Set `header` to true or false."
    )


def _ends(table: Table, options: ReadOptions) -> tuple[int, int]:
    names = [headers.meaning(cell) for cell in table.cells[0]]
    usual = headers.end_columns(table.cells[0])
    if options.source or options.target:
        source = table.column(options.source) if options.source else usual and usual[0]
        target = table.column(options.target) if options.target else usual and usual[1]
        if source is None or target is None or source == target:
            raise InputError(f"{table.where}: set `source` and `target` to two different columns.")
        return source, target
    if usual:
        return usual
    weight = headers.meaning(options.weight) if isinstance(options.weight, str) else None
    rest = [k for k, name in enumerate(names) if name not in ("", weight, *headers.WEIGHTS)]
    if len(names) == 2 or names == [str(k) for k in range(len(names))]:
        return 0, 1
    if len(rest) != 2:
        raise InputError(
            f"{table.where}: which of {listing(table.cells[0], 10)} hold the two ends of a tie? Set "
            "`source` and `target`."
        )
    return rest[0], rest[1]


def _weight_column(
    table: Table, options: ReadOptions, names: list[str], others: list[int], body: np.ndarray
) -> int | None:
    if isinstance(options.weight, str):
        return table.column(options.weight)
    if options.weight is False:
        return None
    named = [k for k in others if headers.meaning(names[k]) in headers.WEIGHTS]
    numeric = [
        k
        for k in others
        if headers.meaning(names[k]) not in headers.NOT_WEIGHTS
        and any(map(is_numeral, body[:50, k]))
        and all(is_numeral(cell) or is_blank(cell) for cell in body[:50, k])
    ]
    if named or len(numeric) == 1 or (numeric and names[numeric[0]] == "column 3"):
        return (named or numeric)[0]
    if options.weight or options.threshold is not None:
        raise InputError(f"{table.where}: no column is plainly the weight. Set `weight` to its name.")
    return None
