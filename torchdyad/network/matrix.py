"""A table or an array read as an adjacency matrix."""

import re
from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad import limits
from torchdyad.messages import InputError, listing
from torchdyad.network import headers
from torchdyad.network.labels import all_integers, id_labels, label
from torchdyad.network.tables import Table
from torchdyad.network.ties import Ties, numbered
from torchdyad.network.values import is_blank, is_numeral, numbers
from torchdyad.options import ReadOptions


def array_ties(array: Any, where: str, start: int = 0) -> Ties:
    """The non-zero cells of a square array, dense or sparse. Its nodes are numbered from ``start``."""
    if len(array.shape) != 2 or array.shape[0] != array.shape[1]:
        raise InputError(
            f"{where}: an adjacency matrix must be square, not {' × '.join(map(str, array.shape))}."
        )
    limits.check(array.shape[0], limits.NODES, f"{where}, nodes", "Fit a part of the network.")
    cells = sparse.coo_array(array.astype(float))
    cells.sum_duplicates()
    cells.eliminate_zeros()
    pairs = np.stack(cells.coords, axis=1).astype(np.int64)
    return Ties(
        where, numbered(array.shape[0], start), pairs, cells.data, bare=True, matrix=True, integers=not start
    )


def is_matrix(table: Table, options: ReadOptions) -> bool:
    """Whether a table is an adjacency matrix and not an edge list."""
    if options.layout != "auto":
        return options.layout == "matrix"
    cells = table.cells
    rows, width = cells.shape
    if options.source or options.target or width < 3:
        return False
    if _same_labels(cells[0, 1:], cells[1:, 0]) and width > 3:
        return True
    if (
        table.index is not None
        and _same_labels(cells[0], table.index)
        and not isinstance(table.index, pd.RangeIndex)
    ):
        return True
    if headers.end_columns(cells[0]) and not _is_placeholder(cells[0, -1]):
        return False
    sample = cells[1:50, 1:50].ravel()
    if width == 3:
        return rows in (3, 4) and {label(cell) for cell in cells[1:].ravel()} <= {"0", "1"}
    return (rows - width in (0, 1) or width > 8) and float(
        np.mean([is_numeral(cell) or is_blank(cell) for cell in sample])
    ) > 0.8


def read_matrix(table: Table, options: ReadOptions, known: Set[str]) -> Ties:
    """The non-zero cells of a matrix with labels on both sides, on top alone, or on neither."""
    cells, where = table.cells, table.where
    rows, width = cells.shape
    top = left = None
    if rows == width + 1:
        top, left = (
            cells[0],
            None if table.index is None or isinstance(table.index, pd.RangeIndex) else table.index,
        )
    elif rows == width - 1 and len(set(cells[:, 0])) == rows:
        left = cells[:, 0]
    elif rows != width:
        raise InputError(
            f"{where} looks like an adjacency matrix, but has {rows:,} rows and {width:,} columns. "
            "Make it square, or set layout='edges'."
        )
    elif _is_labelled(table, options, known):
        top, left = cells[0, 1:], cells[1:, 0]
    n = min(rows, width) - (rows == width and top is not None)
    body = cells[-n:, -n:].copy()
    # Diagonals are often crossed out.
    np.fill_diagonal(body, [cell if is_numeral(cell) else 0 for cell in body.diagonal()])
    values = numbers(body, options.decimal, table.semicolons)
    if values is None:
        for (i, j), cell in np.ndenumerate(body):
            if not (is_blank(cell) or is_numeral(cell)):
                raise InputError(
                    f"{table.place(rows - n + i)}, column {width - n + j + 1}: '{cell}' is not a number. "
                    "Write 0, 1, a weight or NA."
                )
        raise InputError(f"{where}: the decimal mark is unclear. Set `decimal`.")
    empty = (body == "") if table.header is None else np.zeros_like(values, dtype=bool)
    notices = list(table.notices)
    if empty.any() and not (values[~np.eye(n, dtype=bool)] == 0).any():
        values[empty] = 0
        notices.append(f"{where}: the matrix has no zeros, so its empty cells count as zeros.")

    if top is not None and all(map(_is_placeholder, top)) and not set(map(label, top)) <= known:
        top = None if left is None or not _same_labels(top, left) else top
    if top is not None and left is not None:
        values = values[:, _column_order(id_labels(top, where), id_labels(left, where), where)]
    ties = array_ties(values, where, start=int(table.index is None))
    ties.notices = notices
    given = top if left is None else left
    if given is not None:
        ties.ids, ties.bare = id_labels(given, where), False
        ties.integers = table.index is not None and all_integers(given)
        if len(set(ties.ids) - {""}) < n:
            raise InputError(f"{where}: the matrix has empty or repeated labels. Give each node its own.")
    return ties


def _is_labelled(table: Table, options: ReadOptions, known: Set[str]) -> bool:
    """Whether the first row and column of a square table are labels."""
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    corner, top = table.cells[0, 0], [label(cell) for cell in table.cells[0, 1:]]
    if not all(is_numeral(cell) or is_blank(cell) for cell in top):
        return True
    if len(set(top)) < len(top):
        return False
    if known:
        return set(top) <= known or (corner == "" and is_numeral(table.cells[1, 1]))
    return not is_numeral(corner) or top == list(numbered(len(top), 1))


def _is_placeholder(name: Any) -> bool:
    return bool(re.fullmatch(r"V\d+", label(name)))


def _same_labels(top: Any, left: Any) -> bool:
    return len(top) == len(left) == len(set(map(label, top))) and set(map(label, top)) == set(
        map(label, left)
    )


def _column_order(top: np.ndarray, left: np.ndarray, where: str) -> list[int]:
    # R puts an X before a column name that starts with a digit.
    position = {name[1:]: k for k, name in enumerate(top) if name.startswith("X")} | {
        name: k for k, name in enumerate(top)
    }
    lacking = [name for name in left if name not in position]
    if lacking:
        raise InputError(
            f"{where}: the rows {listing(map(repr, lacking))} have no column. "
            "Rows and columns need the same labels."
        )
    return [position[name] for name in left]
