"""A table read as node ids and their attributes."""

import re
from collections import Counter
from collections.abc import Set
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
    index, record, found = pd.Index(ids, dtype=object, name="id"), table.record, {}
    for name, k in columns.items():
        cells = blanked(body[:, k], options.codes(name))
        if lost := options.codes(name) and int(pd.isna(cells).sum() - pd.isna(body[:, k]).sum()):
            record.note("missing", f"{lost:,} in '{name}'", "missing_values")
        values = None if k in table.coded else years(cells, options.dayfirst)
        if values is None:
            values = (
                None
                if k in table.coded
                else several_ticks(cells, name, options.decimal, table.semicolons, record)
            )
            if values is None:
                values = attribute(cells, options.decimal, table.semicolons, k in table.coded)
        else:
            row = int(np.nanargmin(values))
            record.note("dates", f"'{name}', in years", "dayfirst")
            record.warn(
                "dates",
                f"{table.where}: '{name}' holds dates, which count as numbers in years. The earliest, "
                f"'{cells[row]}', is {values[row]:.2f}.",
            )
        record.orders |= {name: table.coded[k]} if table.coded.get(k) else {}
        found[name] = pd.Series(values, index, values.dtype)
    return pd.DataFrame(found, index)


def read_nodes(table: Table, options: ReadOptions, ties: Ties | None = None) -> Nodes:
    """The nodes of a table. The ids in the ``ties`` help to find its column of ids.

    If the ties name their blocks and ids repeat across those, each id gets its block before it.
    """
    where, record, width = table.where, table.record, table.cells.shape[1]
    wanted = set() if ties is None or ties.bare else set(ties.ids)
    header = _has_header(table, options, wanted)
    body = table.cells[header:]
    if not len(body):
        raise InputError(f"{where} lists no nodes. Check the path, or export it again.")
    names = table.names if header else ["", *(f"attribute{k}" for k in range(1, width))]
    if options.id and header and not table.ordered:
        column = table.column(options.id)
    else:
        column = id_column(table, names, body, ties, header)
    if column >= 0 and header and headers.meaning(names[column]) not in headers.STRICT_IDS:
        table = _without_unidentified(table, column, wanted)
        body = table.cells[1:]
    if column == ORDER:
        assert ties is not None
        counted = not (ties.bare or table.ordered)
        if len(body) != len(ties.ids) and not counted:
            raise InputError(
                f"{where} has no ids and {count(len(body), 'row')}, but {ties.where} has "
                f"{count(len(ties.ids), 'node')}. Give it a row for each node, or a column of ids."
            )
        given, names = (
            numbered(len(body), 1) if counted else ties.ids,
            names if header else [f"attribute{k + 1}" for k in range(width)],
        )
        how = "are the ids from 1 in" if counted else "follow the order of"
        record.note("id", f"none: the rows {how} {ties.where}", "id")
        if not table.ordered:
            hint = f" If '{names[0]}' holds the ids, set id={names[0]!r}." * (
                header and len(set(body[:, 0])) == len(body)
            )
            record.warn("rows_without_ids", f"{where} has no ids, so its rows {how} {ties.where}.{hint}")
    else:
        given = body[:, column] if column != INDEX else np.asarray(table.index, dtype=object)
        record.note(
            "id", "the index" if column == INDEX else f"'{names[column] or f'column {column + 1}'}'", "id"
        )
    codes, distinct = id_codes(given, where)
    limits.check_nodes(len(distinct), where)
    ids = distinct[codes]
    for row in np.flatnonzero(ids == "")[:1]:
        raise InputError(f"{table.place(row + header)}: the id is empty. Fill it in, or delete the row.")
    if ties and ids[-1] not in wanted and FOOTER.fullmatch(ids[-1]):
        raise InputError(
            f"{table.place(-1)}: '{ids[-1]}' has no ties, and looks like a footer. Delete that row, "
            "or move it up if it is a node."
        )

    qualified = bool(ties and ties.blocks is not None and len(distinct) < len(ids))
    if qualified:
        ids = in_block(id_labels(body[:, table.column(str(options.blocks))], where), ids)
        distinct = pd.unique(ids)

    columns = {}
    for name, times in Counter(name for name in names if name).items():
        if times > 1:
            raise InputError(f"{table.place(0)}: the column '{name}' stands twice. Rename one.")
    for k, name in enumerate(names):
        unnamed = name == "" or name.startswith("Unnamed: ")
        if k != column and unnamed and k:
            record.warn("unnamed_column", f"{where}: column {k + 1} has no name and was not used.")
        elif k != column and unnamed:
            record.note("left out", "column 1, without a name")
        elif k != column and not (ties and name in ties.columns):
            columns[name.replace(headers.KEY, "index")] = k
    frame = typed(table, columns, body, ids, options)
    if len(distinct) < len(ids):
        repeated = frame.index.duplicated()
        same = frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
        for row in np.flatnonzero(repeated & ~same)[:1]:
            within = [
                name
                for name in (ties.unused if ties else ())
                if name in frame
                and not pd.MultiIndex.from_arrays([ids, frame[name].astype(str)]).has_duplicates
            ]
            advice = (
                f"If ids start again in each '{within[0]}', set blocks={within[0]!r}"
                if within
                else "Keep one row a node, or set `id` to another column"
            )
            raise InputError(
                f"{table.place(row + header)}: the id '{ids[row]}' stands twice, with different attributes. "
                f"{advice}."
            )
        record.warn("repeated_nodes", f"{where}: dropped {count(int(repeated.sum()), 'repeated row')}.")
        frame = frame[~repeated]
    integers = ties.integers if ties and column == ORDER else table.index is not None and all_integers(given)
    return Nodes(record, frame, integers and not qualified, qualified)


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
        table, cells=table.cells[np.r_[True, kept]], lines=table.lines[np.r_[True, kept]], index=index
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
