"""One grid of cells from any tabular source: text, xlsx, Parquet, JSON or a DataFrame."""

import io
import itertools
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.messages import InputError, count, first_line, unknown
from torchdyad.network import headers
from torchdyad.network.delimited import Row, split_text
from torchdyad.network.files import File
from torchdyad.network.labels import label

_FEWER = "Keep only the rows and columns that the model needs."
_SHEETS = {"edges": ("edges", "ties", "links", "edgelist"), "nodes": ("nodes", "vertices", "attributes")}


@dataclass
class Table:
    """Cells as they were given, header row included.

    Attributes:
        cells: (rows, columns) of objects.
        lines: (rows,) each row's number in its source.
        header: Whether the first row names the columns, if the source tells.
        index: The row labels of a DataFrame.
        coded: The columns that the source declares categorical.
        semicolons: Whether the file is of the kind that has decimal commas.
    """

    where: str
    cells: np.ndarray
    lines: np.ndarray
    header: bool | None = None
    index: pd.Index | None = None
    coded: frozenset[int] = frozenset()
    semicolons: bool = False
    notices: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.where}, {'line' if self.header is None else 'row'} {self.lines[row]}"

    def column(self, name: str) -> int:
        """The position of the column that the first row calls ``name``, in any case."""
        names = [label(cell) for cell in self.cells[0]]
        for spellings, wanted in (
            (names, str(name)),
            ([each.casefold() for each in names], str(name).casefold()),
        ):
            if wanted in spellings:
                return spellings.index(wanted)
        raise unknown("column", name, names, self.where)


def frame_table(frame: pd.DataFrame, where: str) -> Table:
    """A DataFrame's cells, each of its own type."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for k, (name, values) in enumerate(frame.items()):
        cells[0, k], cells[1:, k] = name, values.astype(object).to_numpy()
    coded = frozenset(k for k, kind in enumerate(frame.dtypes) if isinstance(kind, pd.CategoricalDtype))
    return Table(where, cells, np.arange(len(cells)), True, frame.index, coded)


def mapping_table(content: Any, where: str) -> Table:
    """A table from id → tags, id → attributes, id → value, or a list of records."""
    if isinstance(content, list) and content and all(isinstance(record, Mapping) for record in content):
        return frame_table(pd.DataFrame(content, dtype=object), where)
    if not isinstance(content, Mapping) or not content:
        raise InputError(
            f"{where} must map each id to a list of tags or to attributes, or be a list of records."
        )
    if {"nodes"} < content.keys() and content.keys() & {"links", "edges"}:
        raise InputError(
            f"{where} is a node-link graph. Save it as GraphML, or as an edge list and a node table."
        )
    kinds = {isinstance(value, Mapping) for value in content.values() if value is not None}
    if len(kinds) > 1:
        raise InputError(f"{where}: some ids have attributes and others do not. Give all the same form.")
    name = "tags" if any(isinstance(value, list | tuple | set) for value in content.values()) else "value"
    records = [dict(value or {}) if kinds == {True} else {name: value} for value in content.values()]
    return frame_table(
        pd.DataFrame(
            [{**record, "id": key} for key, record in zip(content, records, strict=True)], dtype=object
        ),
        where,
    )


def file_table(file: File, role: str) -> Table:
    """The table in a file. ``role``, "edges" or "nodes", picks among the sheets of a workbook."""
    kind = file.format
    if kind == "text":
        rows, separator = split_text(file.text(), file.name)
        table = _grid(rows, file.name, aligned=separator == " ")
        table.semicolons = separator == ";"
    elif kind == "json":
        content = file.json()
        if isinstance(content, list) and all(isinstance(row, list) for row in content):
            table = _grid(list(enumerate(content, 1)), file.name, aligned=True)
        else:
            table = mapping_table(content, file.name)
    elif kind in ("xlsx", "parquet"):
        try:
            table = _grid(_sheet(file, role), file.name) if kind == "xlsx" else _parquet(file)
        except InputError:
            raise
        except Exception as error:  # these libraries have no common base class for a damaged file
            raise InputError(
                f"{file.name} is not a sound {kind} file ({first_line(error)}). Save it again, or as CSV."
            ) from error
    else:
        raise InputError(f"{file.name} holds a whole graph. Give it as the edges, and a table as the nodes.")
    table.notices[:0] = file.notices
    return table


def _parquet(file: File) -> Table:
    from pyarrow import parquet

    source = parquet.ParquetFile(io.BytesIO(file.data))
    about = source.metadata
    limits.check(about.num_rows * about.num_columns, limits.TABLE_CELLS, f"{file.name}, cells", _FEWER)
    size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    limits.check(size, limits.UNPACKED_BYTES, f"{file.name}, unpacked bytes", _FEWER)
    return frame_table(source.read().to_pandas(integer_object_nulls=True), file.name)


def _sheet(file: File, role: str) -> list[Row]:
    import openpyxl

    file.archive()
    with warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True).worksheets
        named = [sheet for sheet in sheets if headers.meaning(sheet.title) in _SHEETS[role]]
        for sheet in named or sorted(sheets, key=lambda sheet: not _has_header(sheet, role)):
            sheet.reset_dimensions()
            rows, cells = [], 0
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row) + 1
                limits.check(cells, limits.TABLE_CELLS, f"{file.name}, cells", _FEWER)
                if any(map(label, row)):
                    rows.append((line, ["" if cell is None else cell for cell in row]))
            if rows:
                if len(sheets) > 1 and not named:
                    file.notices.append(
                        f"{file.name}: read the sheet '{sheet.title}'. To choose another, name it '{role}'."
                    )
                return rows
    return []


def _has_header(sheet: Any, role: str) -> bool:
    rows = [row for row in sheet.iter_rows(max_row=20, max_col=50, values_only=True) if headers.is_known(row)]
    return bool(rows) and (headers.end_columns(rows[0]) is not None) == (role == "edges")


def _grid(rows: list[Row], where: str, aligned: bool = False) -> Table:
    """Rows made rectangular, without the title above them.

    Args:
        aligned: Whether cells are told by position alone, so that a short row cannot be completed.
    """
    if not rows:
        raise InputError(f"{where} has no rows. Check the path, or export it again.")

    def filled(row: list) -> int:
        return sum(cell != "" for cell in row)

    usual = Counter(filled(row) for _, row in rows[:200][::-1]).most_common(1)[0][0]
    least = min(usual, 2)
    known = (
        k
        for k, (_, row) in enumerate(rows[:20])
        if filled(row) >= max(least, usual - 1)
        and headers.is_known(row)
        and (not aligned or len(row) <= usual)
    )
    plausible = (
        k
        for k, (_, row) in enumerate(rows)
        if filled(row) >= least and (not aligned or usual - 1 <= len(row) <= usual)
    )
    start = next(known, None)
    start = next(plausible, 0) if start is None else start
    notices = []
    if start:
        title = " ".join(map(label, rows[0][1])).strip()[:60]
        notices.append(f"{where}: skipped {count(start, 'line')} above the table, beginning '{title}'.")
    (line, first), *rest = rows[start:]
    # R writes no name above its row names.
    if rest and all(len(row) == len(first) + 1 for _, row in rest) and all(row[-1] != "" for _, row in rest):
        first = ["", *first]
    width = len(first)
    limits.check(width * (1 + len(rest)), limits.TABLE_CELLS, f"{where}, cells", _FEWER)
    for number, row in rest:
        if len(row) != width and (aligned or filled(row[width:])):
            raise InputError(
                f"{where}, line {number}: {count(len(row), 'cell')}, where line {line} has {width}. "
                "Correct that line, and quote any cell that holds the separator."
            )
    padded = (row if len(row) == width else (row + [""] * width)[:width] for _, row in [(line, first), *rest])
    cells = np.fromiter(itertools.chain.from_iterable(padded), dtype=object).reshape(1 + len(rest), width)
    lines = np.array([line, *(number for number, _ in rest)])
    return Table(where, cells[:, (cells != "").any(axis=0)], lines, notices=notices)
