"""A table read as node ids and their attributes."""

import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, count
from torchdyad.network import headers
from torchdyad.network.labels import all_integers, id_labels, label
from torchdyad.network.tables import Table
from torchdyad.network.values import attribute, is_numeral
from torchdyad.options import ReadOptions

_FOOTER = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?|(source|notes?):.*|\W+")


@dataclass
class Nodes:
    """Typed attributes, indexed by label; whether the ids were integers; and notices."""

    where: str
    attributes: pd.DataFrame
    integers: bool
    notices: list[str]


def possible_ids(table: Table) -> set[str]:
    """The labels in every column that might hold the ids."""
    columns = [k for k, name in enumerate(table.cells[0]) if k < 2 or headers.meaning(name) in headers.IDS]
    start = bool(table.header or headers.is_known(table.cells[0]))
    cells = table.cells[start:, columns].ravel()
    return {
        label(cell) for cell in (*cells, *([] if table.index is None else table.index)) if np.isscalar(cell)
    }


def read_nodes(table: Table, options: ReadOptions, wanted: Set[str] = frozenset()) -> Nodes:
    """The nodes of a table. ``wanted`` are the ids in the ties, which help to find the column of ids."""
    where, width = table.where, table.cells.shape[1]
    header = _has_header(table, options, wanted)
    body, notices = table.cells[header:], list(table.notices)
    if not len(body):
        raise InputError(f"{where} lists no nodes. Check the path, or export it again.")
    names = (
        [label(cell) for cell in table.cells[0]]
        if header
        else ["id", *(f"attribute{k}" for k in range(1, width))]
    )
    column = table.column(options.id) if options.id and header else _id_column(table, names, body, wanted)
    given = body[:, column] if column is not None else np.asarray(table.index, dtype=object)
    ids = id_labels(given, where)
    for row in np.flatnonzero(ids == "")[:1]:
        raise InputError(f"{table.place(row + header)}: the id is empty. Fill it in, or delete the row.")

    if wanted and ids[-1] not in wanted and _FOOTER.fullmatch(ids[-1]):
        raise InputError(
            f"{table.place(-1)}: '{ids[-1]}' has no ties, and looks like a footer. Delete that row, "
            "or move it up if it is a node."
        )

    columns = {}
    for name, times in Counter(name for name in names if name).items():
        if times > 1:
            raise InputError(f"{table.place(0)}: the column '{name}' stands twice. Rename one.")
    for k, name in enumerate(names):
        unnamed = name == "" or name.startswith("Unnamed: ")
        if k != column and unnamed and k:
            notices.append(f"{where}: column {k + 1} has no name and was not used.")
        elif k != column and not unnamed:
            columns[name] = attribute(body[:, k], options.decimal, table.semicolons, k in table.coded)
    index = pd.Index(ids, dtype=object, name="id")
    frame = pd.DataFrame(
        {name: pd.Series(values, index, values.dtype) for name, values in columns.items()}, index
    )
    repeated = index.duplicated()
    if repeated.any():
        same = frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
        for row in np.flatnonzero(repeated & ~same)[:1]:
            raise InputError(
                f"{table.place(row + header)}: the id '{ids[row]}' stands twice, with different attributes. "
                "Keep one row a node, or set `id` to another column."
            )
        notices.append(f"{where}: dropped {count(int(repeated.sum()), 'repeated row')}.")
    return Nodes(where, frame[~repeated], table.index is not None and all_integers(given), notices)


def _has_header(table: Table, options: ReadOptions, wanted: Set[str]) -> bool:
    for declared in (table.header, options.header):
        if declared is not None:
            return declared
    first = [label(cell) for cell in table.cells[0]]
    if options.id or first[0] == "" or headers.is_known(first):
        return True
    recurring = any(name and name in map(label, table.cells[1:, k]) for k, name in enumerate(first))
    return not (
        first[0] in wanted
        or is_numeral(first[0])
        or recurring
        or (len(first) > 1 and all(map(is_numeral, first[1:])))
    )


def _id_column(table: Table, names: list[str], body: np.ndarray, wanted: Set[str]) -> int | None:
    """The position of the ids, or None for a DataFrame's index."""
    meanings = [headers.meaning(name) for name in names]
    candidates: list[int | None] = [meanings.index(name) for name in headers.IDS if name in meanings]
    if not any(name in meanings for name in headers.STRICT_IDS):
        counted = table.index is None or (table.index.name is None and all_integers(table.index))
        candidates += [] if counted else [None]
        candidates += [k for k, name in enumerate(meanings) if name][:1]
        candidates += [0] if meanings[:1] == [""] else []
        candidates += [None] if counted and table.index is not None else []

    def merit(k: int | None) -> tuple[float, bool]:
        labels = [label(cell) for cell in (table.index if k is None else body[:, k])]  # type: ignore[union-attr]
        return len(wanted & set(labels)), len(set(labels)) == len(labels)

    return max(candidates or [0], key=merit)
