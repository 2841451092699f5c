"""A table read as node ids and their attributes."""

import re
from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.dates import years
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import attribute, blanked, is_blank, is_numeral
from torchdyad.io.choices import several_ticks
from torchdyad.io.ids import INDEX, ORDER, id_column
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, numbered
from torchdyad.messages import InputError, count
from torchdyad.options import ReadOptions
from torchdyad.support import limits

FOOTER = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?|(source|notes?):.*|\W+")


@dataclass
class Nodes:
    """Typed attributes by label; whether the ids were integers; and whether they name their block."""

    record: Record
    attributes: pd.DataFrame
    integers: bool
    qualified: bool = False

    @property
    def where(self) -> str:
        return self.record.where


def typed(
    table: Table, columns: dict[str, int], body: np.ndarray, ids: np.ndarray, options: ReadOptions
) -> pd.DataFrame:
    """The attributes in these columns of ``body``, by id."""
    index = pd.Index(ids, dtype=object, name="id")
    record = table.record
    attributes = {}
    for name, k in columns.items():
        cells = blanked(body[:, k], options.codes(name))
        if lost := options.codes(name) and int(pd.isna(cells).sum() - pd.isna(body[:, k]).sum()):
            record.note("missing", f"{lost:,} in '{name}'", "missing_values")
        values = _values(table, name, cells, k in table.coded, options)
        if table.coded.get(k):
            record.orders[name] = table.coded[k]
        attributes[name] = pd.Series(values, index, values.dtype)
    return pd.DataFrame(attributes, index)


def _values(table: Table, name: str, cells: np.ndarray, is_coded: bool, options: ReadOptions) -> np.ndarray:
    """One column as dates in years, as tags, as numbers or as categories."""
    if is_coded:
        return attribute(cells, options.decimal, table.semicolons, True)
    if (dates := years(cells, options.dayfirst)) is not None:
        row = int(np.nanargmin(dates))
        table.record.note("dates", f"'{name}', in years", "dayfirst")
        table.record.warn(
            "dates",
            f"{table.where}: '{name}' holds dates, which count as numbers in years. The earliest, "
            f"'{cells[row]}', is {dates[row]:.2f}.",
        )
        return dates
    if (tags := several_ticks(cells, name, options.decimal, table.semicolons, table.record)) is not None:
        return tags
    return attribute(cells, options.decimal, table.semicolons, False)


def read_nodes(table: Table, options: ReadOptions, ties: Ties | None = None) -> Nodes:
    """The nodes of a table. The ids in the ``ties`` help to find its column of ids.

    If the ties name their blocks and ids repeat across those, each id gets its block before it.
    """
    wanted = set() if ties is None or ties.bare else set(ties.ids)
    header = _has_header(table, options, wanted)
    if len(table.cells) <= header:
        raise InputError(f"{table.where} lists no nodes. Check the path, or export it again.")
    width = table.cells.shape[1]
    names = table.names if header else ["", *(f"attribute{k}" for k in range(1, width))]
    if options.id and header and not table.ordered:
        column = table.column(options.id)
    else:
        column = id_column(table, names, table.cells[header:], ties, header)
    if column >= 0 and header and headers.meaning(names[column]) not in headers.STRICT_IDS:
        table = _without_unidentified(table, column, wanted)
    body = table.cells[header:]

    if column == ORDER:
        assert ties is not None
        given = _ids_by_order(table, header, ties)
        integers = ties.integers
        if not header:
            names = [f"attribute{k + 1}" for k in range(width)]
    else:
        given = _ids_in(table, header, column, names)
        integers = table.index is not None and all_integers(given)
    codes, distinct = id_codes(given, table.where)
    limits.check_nodes(len(distinct), table.where)
    ids = distinct[codes]
    _require_nodes(table, header, ids, wanted if ties else None)
    qualified = bool(ties and ties.blocks is not None and len(distinct) < len(ids))
    if qualified:
        ids = in_block(id_labels(body[:, table.column(str(options.blocks))], table.where), ids)

    frame = typed(table, _attribute_columns(table, names, column, ties), body, ids, options)
    if frame.index.has_duplicates:
        frame = _without_repeats(frame, table, header, ties.unused if ties else ())
    return Nodes(table.record, frame, integers and not qualified, qualified)


def _ids_in(table: Table, header: bool, column: int, names: list[str]) -> np.ndarray:
    """The ids in a column, or in the index."""
    if column == INDEX:
        table.record.note("id", "the index", "id")
        return np.asarray(table.index, dtype=object)
    name = names[column] or f"column {column + 1}"
    table.record.note("id", f"'{name}'", "id")
    return table.cells[header:, column]


def _ids_by_order(table: Table, header: bool, ties: Ties) -> np.ndarray:
    """The ids of a table that has none: those of the ties in their order, or the rows' numbers."""
    body = table.cells[header:]
    if ties.bare or table.ordered:
        if len(body) != len(ties.ids):
            raise InputError(
                f"{table.where} has no ids and {count(len(body), 'row')}, but {ties.where} has "
                f"{count(len(ties.ids), 'node')}. Give it a row for each node, or a column of ids."
            )
        ids = ties.ids
        how = "follow the order of"
    else:
        ids = numbered(len(body), 1)
        how = "are the ids from 1 in"
    table.record.note("id", f"none: the rows {how} {ties.where}", "id")
    if not table.ordered:
        text = f"{table.where} has no ids, so its rows {how} {ties.where}."
        if header and len(set(body[:, 0])) == len(body):
            text += f" If '{table.names[0]}' holds the ids, set id={table.names[0]!r}."
        table.record.warn("rows_without_ids", text)
    return ids


def _require_nodes(table: Table, header: bool, ids: np.ndarray, tied: Set[str] | None) -> None:
    """Refuse an empty id; and a last row such as "Total", if it is not among the ids that are ``tied``."""
    for row in np.flatnonzero(ids == "")[:1]:
        raise InputError(f"{table.place(row + header)}: the id is empty. Fill it in, or delete the row.")
    if tied is not None and ids[-1] not in tied and FOOTER.fullmatch(ids[-1]):
        raise InputError(
            f"{table.place(-1)}: '{ids[-1]}' has no ties, and looks like a footer. Delete that row, "
            "or move it up if it is a node."
        )


def _attribute_columns(table: Table, names: list[str], of_ids: int, ties: Ties | None) -> dict[str, int]:
    """By name, the place of each column that holds neither the ids nor the ties."""
    for name, times in Counter(name for name in names if name).items():
        if times > 1:
            raise InputError(f"{table.place(0)}: the column '{name}' stands twice. Rename one.")
    columns = {}
    for k, name in enumerate(names):
        if k == of_ids:
            continue
        is_unnamed = name == "" or name.startswith("Unnamed: ")
        if is_unnamed and k:
            table.record.warn(
                "unnamed_column", f"{table.where}: column {k + 1} has no name and was not used."
            )
        elif is_unnamed:
            table.record.note("left out", "column 1, without a name")
        elif not (ties and name in ties.columns):
            columns[name.replace(headers.KEY, "index")] = k
    return columns


def _without_repeats(frame: pd.DataFrame, table: Table, header: bool, of_ties: Sequence[str]) -> pd.DataFrame:
    """Without rows that repeat another. Refuses an id with two sets of attributes.

    Args:
        of_ties: The columns that the ties have too, and that may name blocks.
    """
    repeated = frame.index.duplicated()
    same = frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
    for row in np.flatnonzero(repeated & ~same)[:1]:
        advice = "Keep one row a node, or set `id` to another column"
        for name in (name for name in of_ties if name in frame):
            if not pd.MultiIndex.from_arrays([frame.index, frame[name].astype(str)]).has_duplicates:
                advice = f"If ids start again in each '{name}', set blocks={name!r}"
                break
        raise InputError(
            f"{table.place(row + header)}: the id '{frame.index[row]}' stands twice, with different "
            f"attributes. {advice}."
        )
    table.record.warn(
        "repeated_nodes", f"{table.where}: dropped {count(int(repeated.sum()), 'repeated row')}."
    )
    return frame[~repeated]


def _without_unidentified(table: Table, column: int, wanted: Set[str]) -> Table:
    """Without the rows whose id is empty, if the others hold all the ``wanted`` ids."""
    cells = table.cells[1:, column]
    kept = np.array([not is_blank(cell) or label(cell) in wanted for cell in cells])
    if kept.all() or not wanted or not wanted <= set(map(label, cells)):
        return table
    what = f"{count(int((~kept).sum()), 'row')} whose '{table.names[column]}' is empty"
    table.record.note("left out", what)
    table.record.warn("rows_without_id", f"{table.where}: left out {what}, as that column holds the ids.")
    index = None if table.index is None else table.index[kept]
    return replace(
        table, content=table.cells[np.r_[True, kept]], lines=table.lines[np.r_[True, kept]], index=index
    )


def in_block(blocks: np.ndarray | str, ids: np.ndarray) -> np.ndarray:
    """Ids that are distinct across blocks."""
    return blocks + (":" + ids)


def _has_header(table: Table, options: ReadOptions, wanted: Set[str]) -> bool:
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    first = table.names
    if options.id or first[0] == "" or headers.is_known(first):
        return True
    recurring = any(name and name in map(label, table.cells[1:5000, k]) for k, name in enumerate(first))
    return not (
        first[0] in wanted
        or is_numeral(first[0])
        or recurring
        or (len(first) > 1 and all(map(is_numeral, first[1:])))
    )
