"""Excel workbooks."""

import io
import warnings
from typing import Any

from torchdyad.data import headers
from torchdyad.data.labels import label
from torchdyad.io.files import File
from torchdyad.io.rows import Rows
from torchdyad.io.tables import check_text
from torchdyad.io.ties import choose_relation
from torchdyad.messages import InputError, listing
from torchdyad.support import limits

_SHEETS = {"edges": ("edges", "ties", "links", "edgelist"), "nodes": ("nodes", "vertices", "attributes")}
# The cells of a sheet take about this many times the room of their XML.
_GROWTH = 4


def read_sheet(file: File, role: str, relation: str | None) -> Rows:
    """The sheet that ``relation`` names, or else the one that suits ``role``, "edges" or "nodes"."""
    import openpyxl

    members = file.archive().infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"{file.name} is a zip archive, and no workbook. Unpack it first.")
    limits.afford(_GROWTH * sum(member.file_size for member in members), file.name)
    with warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True).worksheets
        titles = [sheet.title for sheet in sheets]
        named = [sheet for sheet in sheets if headers.meaning(sheet.title) in _SHEETS[role]]
        if (
            role == "edges"
            and relation
            and relation.partition(":")[0].casefold() in map(str.casefold, titles)
        ):
            named = [sheets[choose_relation(titles, relation, file.record)]]
        for sheet in named or sorted(sheets, key=lambda sheet: not _has_header(sheet, role)):
            if len(rows := _rows(sheet, file.name)):
                file.record.note("format", f"sheet '{sheet.title}'")
                if len(sheets) > 1 and not named:
                    how = "set `relation`" if role == "edges" else f"name it '{role}'"
                    file.record.warn(
                        "sheet",
                        f"{file.name}: read the sheet '{sheet.title}', of {listing(map(repr, titles))}. "
                        f"To choose another, {how}.",
                    )
                return rows
    return Rows.of([])


def _rows(sheet: Any, where: str) -> Rows:
    sheet.reset_dimensions()
    rows = []
    cells = 0
    text = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        limits.check(line, limits.TABLE_ROWS, f"{where}, rows", limits.FEWER)
        limits.check(cells, limits.TABLE_CELLS, f"{where}, cells", limits.FEWER)
        if any(map(label, row)):
            check_text(text := text + sum(len(cell) for cell in row if isinstance(cell, str)), where)
            rows.append((line, ["" if cell is None else cell for cell in row]))
    return Rows.of(rows)


def _has_header(sheet: Any, role: str) -> bool:
    rows = [row for row in sheet.iter_rows(max_row=20, max_col=50, values_only=True) if headers.is_known(row)]
    return bool(rows) and (headers.end_columns(rows[0]) is not None) == (role == "edges")
