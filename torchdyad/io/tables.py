"""One grid of cells from any tabular source."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io.rows import Rows
from torchdyad.messages import InputError, count, unknown
from torchdyad.support import limits

ORDERED = "torchdyad.ordered"
"""Among a DataFrame's ``attrs``: it has no ids, whatever its columns look like."""
_SAMPLE = 50_000


class Columns(NamedTuple):
    """A DataFrame's names, and each of its columns as plain numbers or else as objects."""

    names: list[Any]
    values: list[np.ndarray]


@dataclass
class Table:
    """Cells as they were given, header row included.

    Attributes:
        content: (rows, columns) of objects. A DataFrame stays in columns until all its ``cells`` are needed.
        lines: (rows,) each row's number in its source.
        header: Whether the first row names the columns, if the source tells.
        index: The row labels of a DataFrame.
        coded: The columns that the source declares categorical, each with its levels in order, if known.
        semicolons: Whether the file is of the kind that has decimal commas.
        ordered: Whether the source has no ids, so that its rows follow the nodes of the ties.
        questions: For a survey's export, the text that was shown for each column.
    """

    record: Record
    content: np.ndarray | Columns
    lines: np.ndarray
    header: bool | None = None
    index: pd.Index | None = None
    coded: Mapping[int, list[str]] = field(default_factory=dict)
    semicolons: bool = False
    ordered: bool = False
    questions: tuple[str, ...] = ()

    @cached_property
    def cells(self) -> np.ndarray:
        """(rows, columns) of objects."""
        return self.rows(slice(None))

    @property
    def shape(self) -> tuple[int, int]:
        if isinstance(self.content, Columns):
            return len(self.lines), len(self.content.names)
        return len(self.content), self.content.shape[1]

    def rows(self, which: slice) -> np.ndarray:
        """Some rows of ``cells``, without making the others."""
        if not isinstance(self.content, Columns):
            return self.content[which]
        wanted = np.arange(*which.indices(len(self.lines)))
        below_names = wanted[wanted > 0] - 1
        n_headers = len(wanted) - len(below_names)
        cells = np.empty((len(wanted), self.shape[1]), dtype=object)
        for k, (name, values) in enumerate(zip(*self.content, strict=True)):
            if n_headers:
                cells[0, k] = name
            cells[n_headers:, k] = _as_objects(values[below_names])
        return cells

    @cached_property
    def top(self) -> np.ndarray:
        """The first row."""
        return self.rows(slice(1))[0]

    @property
    def where(self) -> str:
        return self.record.where

    @property
    def names(self) -> list[str]:
        return [label(cell) for cell in self.top]

    @property
    def row_labels(self) -> pd.Index | None:
        """The index, unless it only counts the rows from 0. Whole numbers that are ids may be a range too."""
        index = self.index
        if isinstance(index, pd.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1):
            return None
        return index

    def below(self, column: int) -> np.ndarray:
        """A column's cells below the first row. Plain numbers keep their type, which is far quicker."""
        if isinstance(self.content, Columns):
            return self.content.values[column]
        return self.content[1:, column]

    def place(self, row: int) -> str:
        return f"{self.where}, {'line' if self.header is None else 'row'} {self.lines[row]}"

    def column(self, name: str) -> int:
        """The position of the column that the first row calls ``name``, in any case."""
        names = self.names
        for spellings, wanted in (
            (names, str(name)),
            ([each.casefold().removeprefix("# ") for each in names], str(name).casefold()),
        ):
            if wanted in spellings:
                return spellings.index(wanted)
        raise unknown("column", name, names, self.where)


def frame_table(frame: pd.DataFrame, record: Record) -> Table:
    """A DataFrame's cells, each of its own type."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index(allow_duplicates=True)
    limits.check_table(len(frame), frame.size, record.where)
    coded = {
        k: list(map(label, kind.categories))
        for k, kind in enumerate(frame.dtypes)
        if isinstance(kind, pd.CategoricalDtype)
    }
    columns = Columns(list(frame.columns), [])
    for k, (_, values) in enumerate(frame.items()):
        if k in coded:
            sizes = np.array([*(len(str(level)) for level in values.cat.categories), 0])
            check_text(int(sizes[values.cat.codes].sum()), record.where)
        is_plain = values.dtype in (np.int64, np.float64)
        columns.values.append(values.to_numpy() if is_plain else values.astype(object).to_numpy())
    ordered = frame.attrs.get(ORDERED, False)
    return Table(record, columns, np.arange(1 + len(frame)), True, frame.index, coded, ordered=ordered)


def _as_objects(numbers: np.ndarray) -> np.ndarray:
    """Python's own numbers. Where a long column repeats few, each is made once."""
    if numbers.dtype == object:
        return numbers
    sample = numbers[:: 1 + len(numbers) // _SAMPLE]
    if len(numbers) <= _SAMPLE or len(pd.unique(sample)) > len(sample) / 2:
        return numbers.astype(object)
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    return distinct.astype(object)[codes]


def check_text(size: int, where: str) -> None:
    """A format that stores a repeated string once can hold more text than its size shows."""
    limits.check(size, limits.UNPACKED_BYTES, f"{where}, unpacked bytes", "Leave out columns of long text.")


def mapping_table(content: Any, record: Record) -> Table:
    """A table from id → tags, id → attributes, id → value, or a list of records."""
    where = record.where
    if isinstance(content, list) and content and all(isinstance(each, Mapping) for each in content):
        return frame_table(records_frame(content, where), record)
    if not isinstance(content, Mapping) or not content:
        raise InputError(
            f"{where} must map each id to a list of tags or to attributes, or be a list of records."
        )
    if {"nodes"} < content.keys() and content.keys() & {"links", "edges"}:
        raise InputError(
            f"{where} has nodes and links, but is no node-link graph. Make each a list of records."
        )
    kinds = {isinstance(value, Mapping) for value in content.values() if value is not None}
    if len(kinds) > 1:
        raise InputError(f"{where}: some ids have attributes and others do not. Give all the same form.")
    name = "tags" if any(isinstance(value, list | tuple | set) for value in content.values()) else "value"
    rows = [
        {**(value or {} if kinds == {True} else {name: value}), "id": key} for key, value in content.items()
    ]
    return frame_table(records_frame(rows, where), record)


def records_frame(records: list[Any], where: str) -> pd.DataFrame:
    """A row for each mapping. Few keys each can still make many columns."""
    limits.check_table(len(records), len(records) * len(set().union(*records)), where)
    return pd.DataFrame(records, range(len(records)), dtype=object)


def grid(rows: Rows, record: Record) -> Table:
    """Rows made rectangular, without the title above them."""
    where = record.where
    aligned = rows.separator == " "
    if not len(rows):
        raise InputError(f"{where} has no rows. Check the path, or export it again.")
    if start := _title_lines(rows, aligned):
        title = " ".join(map(label, rows[0])).strip()[:60]
        record.warn(
            "title_rows", f"{where}: skipped {count(start, 'line')} above the table, beginning '{title}'."
        )
    first = rows[start]
    rest = rows.between(start + 1)
    # R writes no name above its row names.
    if (
        len(rest)
        and (rest.widths == len(first) + 1).all()
        and (rest.cells[len(first) :: len(first) + 1] != "").all()
    ):
        first = ["", *first]
    width = len(first)
    limits.check_table(len(rest), width * (1 + len(rest)), where)
    cells = np.empty((1 + len(rest), width), dtype=object)
    cells[0] = np.fromiter(first, object, width)
    if (rest.widths == width).all():
        cells[1:] = rest.cells.reshape(-1, width)
    else:
        row, column = rest.places
        faulty = (
            np.flatnonzero(rest.widths != width) if aligned else row[(column >= width) & (rest.cells != "")]
        )
        for k in faulty[:1]:
            raise InputError(
                f"{where}, line {rest.lines[k]}: {count(int(rest.widths[k]), 'cell')}, where line "
                f"{rows.lines[start]} has {width}. Correct that line, and quote any cell that holds the "
                "separator. If each row is a person and all whom they name, set layout='nominations'."
            )
        cells[1:] = ""
        cells[1 + row[column < width], column[column < width]] = rest.cells[column < width]
    empty = [k for k, name in enumerate(first) if name == "" and (cells[:, k] == "").all()]
    if empty:
        cells = np.delete(cells, empty, 1)
    return Table(record, cells, rows.lines[start:], semicolons=rows.separator == ";")


def _title_lines(rows: Rows, aligned: bool) -> int:
    top = list(rows.between(0, max(3, min(200, 10**6 // int(rows.widths[:200].max() + 1)))))
    filled = [sum(cell != "" for cell in row) for row in top]
    usual = Counter(filled[::-1]).most_common(1)[0][0]
    least = min(usual, 2)
    for k, row in enumerate(top[:20]):
        if (
            filled[k] >= max(least, usual - 1)
            and (not aligned or len(row) <= usual)
            and headers.is_known(row)
        ):
            return k
    plausible = (
        k for k, row in enumerate(top) if filled[k] >= least and (not aligned or 0 <= usual - len(row) <= 1)
    )
    return next(plausible, 0)
