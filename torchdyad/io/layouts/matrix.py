"""A table or an array read as an adjacency matrix."""

import re
from collections import Counter
from collections.abc import Set
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_labels, label, r_name
from torchdyad.data.record import Record
from torchdyad.data.values import blanked, is_blank, is_numeral, numbers
from torchdyad.io.layouts.guess import Certainty, Guess, are_ends
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, numbered, numbered_ties
from torchdyad.messages import InputError, listing
from torchdyad.options import ReadOptions
from torchdyad.support import limits

_BLOCK = 2**22


def array_ties(array: Any, record: Record, two_mode: bool | None, start: int = 0) -> Ties:
    """The non-zero cells of an array, dense or sparse. Its nodes are numbered from ``start``."""
    where = record.where
    (rows, width) = array.shape
    if rows != width and not two_mode:
        raise _not_square(where, rows, width)
    limits.check_nodes(max(rows, width), where)
    if sparse.issparse(array):
        limits.check_table(array.nnz, 0, where)
        cells = sparse.coo_array(array.astype(float))
        cells.sum_duplicates()
        cells.eliminate_zeros()
        pairs = np.stack(cells.coords, axis=1)
        weights = cells.data
    else:
        # A few rows at a time, as a copy of the whole could be eight times its size.
        step = 1 + _BLOCK // max(width, 1)
        pieces = [np.empty(0, np.int64)]
        total = 0
        for top in range(0, rows, step):
            pieces.append(top * width + np.flatnonzero(array[top : top + step] != 0))
            limits.check_table(total := total + len(pieces[-1]), 0, where)
        pairs = np.stack(np.divmod(np.concatenate(pieces), max(width, 1)), axis=1)
        weights = np.asarray(array[tuple(pairs.T)], float)
    record.note("layout", f"adjacency matrix, {rows:,} × {width:,}", "layout")
    ties = numbered_ties(record, (rows, width)[: 1 + bool(two_mode)], pairs, weights, start)
    return replace(ties, matrix=True, integers=not start)


def _not_square(where: str, rows: int, width: int) -> InputError:
    return InputError(
        f"{where} looks like an adjacency matrix, but has {rows:,} rows and {width:,} columns. If those are "
        "two kinds of node, set two_mode=True. Otherwise make it square, or set layout='edges' or "
        "layout='nominations'."
    )


def guess(table: Table, options: ReadOptions, known: Set[str]) -> Guess | None:
    found = Guess(Certainty.SHAPE, "it has the shape of one", partial(read_matrix, table, options, known))
    return found if _is_matrix(table, options, known) else None


def _is_matrix(table: Table, options: ReadOptions, known: Set[str]) -> bool:
    """Whether a table is an adjacency matrix and not an edge list."""
    if options.layout != "auto":
        return options.layout == "matrix"
    rows, width = table.shape
    if (
        options.two_mode
        and table.index is not None
        and {*table.names, *map(label, table.index[:99])} <= known
    ):
        return table.row_labels is not None
    if options.source or options.target or width < 3:
        return False
    if _has_labels_on_both_sides(table):
        return True
    if rows - width not in (-1, 0, 1) and are_ends(table.below(0), table.below(1)):
        return False
    # id1 and id2 name the ends of a tie, unless id3 and the rest follow.
    counted = max(map(len, headers.numbered_sets(table.top).values()), default=0) >= max(width - 1, 3)
    if headers.end_columns(table.top) and not counted:
        return False
    if options.two_mode:
        return _has_cells_of_rectangle(table.cells)
    return _has_cells_of_square(table.cells)


def _has_labels_on_both_sides(table: Table) -> bool:
    rows, width = table.shape
    if rows == width > 3 and _same_labels(table.top[1:], table.cells[1:, 0]):
        return True
    return table.row_labels is not None and _same_labels(table.top, table.row_labels)


def _body(cells: np.ndarray) -> tuple[bool, float]:
    """Whether the first inner cells are all 0, 1 or empty; and the share that are numbers or empty."""
    sample = cells[1:50, 1:50].ravel()
    is_binary = {label(cell) for cell in sample} <= {"0", "1", ""}
    return is_binary, float(np.mean([is_numeral(cell) or is_blank(cell) for cell in sample] or [False]))


def _has_cells_of_rectangle(cells: np.ndarray) -> bool:
    rows, width = cells.shape
    is_binary, numeric = _body(cells)
    has_row_names = len(set(cells[1:, 0])) == rows - 1 and not is_numeral(cells[-1, 0])
    return is_binary or (numeric == 1 and width > (3 if has_row_names else 4))


def _has_cells_of_square(cells: np.ndarray) -> bool:
    rows, width = cells.shape
    if width == 3:
        return rows in (3, 4) and {label(cell) for cell in cells[1:].ravel()} <= {"0", "1"}
    is_binary, numeric = _body(cells)
    return numeric > 0.8 and (rows - width in (0, 1) or width > 8 or (is_binary and rows > 3))


def read_matrix(table: Table, options: ReadOptions, known: Set[str]) -> Ties:
    """The non-zero cells of a matrix with labels on both sides, on top alone, or on neither."""
    if options.two_mode:
        return _rectangle(table, options, known)
    where = table.where
    n, top, left = _size_and_labels(table, options, known)
    values = _values(table, (n, n), options)
    if top is not None:
        top, left = _without_names_from_r(top, left, known)
    if top is not None and left is not None:
        values = values[:, _column_order(id_labels(top, where), id_labels(left, where), where)]
    values, mirrored = _mirrored(values, table.record)
    ties = array_ties(values, table.record, False, start=int(table.index is None))
    ties.directed = False if mirrored else None
    given = top if left is None else left
    if given is not None:
        ties.ids = id_labels(given, where)
        ties.bare = False
        ties.integers = table.index is not None and all_integers(given)
        if len(set(ties.ids) - {""}) < n:
            raise InputError(f"{where}: the matrix has empty or repeated labels. Give each node its own.")
    return ties


def _size_and_labels(
    table: Table, options: ReadOptions, known: Set[str]
) -> tuple[int, np.ndarray | None, np.ndarray | None]:
    """The number of nodes of a square matrix, and any labels on its top and on its left."""
    cells = table.cells
    rows, width = cells.shape
    if rows == width + 1:
        return width, cells[0], table.row_labels
    if rows == width - 1 and len(set(cells[:, 0])) == rows:
        return rows, None, cells[:, 0]
    if rows != width:
        raise _not_square(table.where, rows, width)
    if _is_labelled(table, options, known):
        return rows - 1, cells[0, 1:], cells[1:, 0]
    return rows, None, None


def _without_names_from_r(
    top: np.ndarray, left: np.ndarray | None, known: Set[str]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The labels without what R makes up: an X before a number, V1 and so on, and the numbers of the rows."""
    by_place = list(numbered(len(top), 1))
    digits = [label(name).removeprefix("X") for name in top]
    were_numbers = all(map(str.isdigit, digits)) and not {f"X{name}" for name in digits} & known
    if left is None and were_numbers and digits != by_place:
        top = np.array(digits, object)
    if not all(map(_is_placeholder, top)) or set(map(label, top)) <= known:
        return top, left
    if left is None:
        return None if label(top[0])[1:] == "1" else top, None
    if _same_labels(top, left):
        return top, left
    return None, None if list(map(label, left)) == by_place else left


def _mirrored(values: np.ndarray, record: Record) -> tuple[np.ndarray, bool]:
    """If one triangle is blank and the other is not, the matrix with both."""
    blank = np.isnan(values)
    upper = np.triu(np.ones(values.shape, bool), 1)
    for name, given in (("upper", upper), ("lower", upper.T)):
        if len(values) > 2 and blank[given.T].all() and not blank[given].all():
            record.warn(
                "one_triangle",
                f"{record.where}: only the {name} triangle is filled, so it is read as undirected.",
            )
            return np.where(given, values, np.where(given.T, values.T, np.nan_to_num(values))), True
    return values, False


def _rectangle(table: Table, options: ReadOptions, known: Set[str]) -> Ties:
    """A matrix of one mode by another, with or without labels on either side."""

    def are_labels(cells: np.ndarray) -> bool:
        words = [label(cell) for cell in cells]
        if not all(is_numeral(word) or is_blank(word) for word in words):
            return True
        return (
            len(set(words)) == len(words) > 2
            and "0" not in words[1:]
            and ({*words} <= known or table.names[0] == "")
        )

    cells = table.cells
    on_top = next((said for said in (table.header, options.header) if said is not None), None)
    if on_top is None:
        on_top = table.names[0] == "" or are_labels(cells[0, 1:])
    indexed = table.row_labels is not None
    beside = not indexed and (table.names[0] == "" or are_labels(cells[int(on_top) :, 0]))
    shape = len(cells) - on_top, cells.shape[1] - beside
    ties = array_ties(_values(table, shape, options), table.record, True, start=int(table.index is None))
    left = cells[int(on_top) :, 0] if beside else table.index if indexed else None
    top = (
        cells[0, int(beside) :] if on_top and not all(map(_is_placeholder, cells[0, int(beside) :])) else None
    )
    for given, side in ((left, slice(shape[0])), (top, slice(shape[0], None))):
        if given is not None:
            ties.ids[side] = labels = id_labels(given, table.where)
            if len(set(labels) - {""}) < len(labels):
                raise InputError(
                    f"{table.where}: the matrix has empty or repeated labels. Give each node its own."
                )
    ties.bare = left is None
    ties.integers = False
    return ties


def _values(table: Table, shape: tuple[int, int], options: ReadOptions) -> np.ndarray:
    """The numbers in the last rows and columns."""
    top, left = np.subtract(table.cells.shape, shape)
    body = blanked(table.cells[top:, left:], options.codes("edges")).copy()
    apart = np.ones(shape, bool)
    if not options.two_mode:
        # Diagonals are often crossed out.
        unknown = np.nan if options.loops else 0
        np.fill_diagonal(body, [cell if is_numeral(cell) else unknown for cell in body.diagonal()])
        np.fill_diagonal(apart, False)
    values = numbers(body, options.decimal, table.semicolons)
    if values is None:
        for (i, j), cell in np.ndenumerate(body):
            if not (is_blank(cell) or is_numeral(cell)):
                raise InputError(
                    f"{table.place(top + i)}, column {left + j + 1}: '{cell}' is not a number. "
                    "Write 0, 1, a weight or NA, or list it in `missing_values`."
                )
        raise InputError(f"{table.where}: the decimal mark is unclear. Set `decimal`.")
    empty = (body == "") if table.header is None else np.zeros(shape, bool)
    if empty.any() and not (values[apart] == 0).any():
        values[empty] = 0
        table.record.warn(
            "empty_cells", f"{table.where}: the matrix has no zeros, so its empty cells count as zeros."
        )
    return values


def _is_labelled(table: Table, options: ReadOptions, known: Set[str]) -> bool:
    """Whether the first row and column of a square table are labels."""
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    corner = table.cells[0, 0]
    top = [label(cell) for cell in table.cells[0, 1:]]
    if not all(is_numeral(cell) or is_blank(cell) for cell in top):
        return True
    if len(set(top)) < len(top):
        return False
    if known:
        return set(top) <= known or (corner == "" and is_numeral(table.cells[1, 1]))
    return not is_numeral(corner) or top == list(numbered(len(top), 1))


def _is_placeholder(name: Any) -> bool:
    return bool(re.fullmatch(r"[VX]\d+", label(name)))


def _same_labels(top: Any, left: Any) -> bool:
    return len(top) == len(left) == len(set(map(label, top))) and set(map(label, top)) == set(
        map(label, left)
    )


def _column_order(top: np.ndarray, left: np.ndarray, where: str) -> list[int]:
    position = {name: k for k, name in enumerate(top)}
    left = np.array(
        [name if name in position else r_name(name) if r_name(name) in position else name for name in left],
        object,
    )
    lacking = [name for name in left if name not in position]
    lacking += [name for name, times in Counter(left).items() if times > 1]
    if lacking:
        raise InputError(
            f"{where}: the rows {listing(map(repr, lacking))} have no column. "
            "Rows and columns need the same labels."
        )
    return [position[name] for name in left]
