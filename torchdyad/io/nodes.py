"""A table read as node ids and their attributes."""

import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.data import headers
from torchdyad.data.dates import years
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import attribute, blanked, is_numeral, numbers
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, numbered
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_FOOTER = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?|(source|notes?):.*|\W+")
# In place of a column's position: the ids are a DataFrame's index, or there are none and the order counts.
_INDEX, _ORDER = -1, -2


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


def possible_ids(table: Table) -> set[str]:
    """The labels in every column that might hold the ids."""
    if table.ordered:
        return set()
    limits.check_nodes(len(table.cells) // 2, table.where)
    columns = [k for k, name in enumerate(table.names) if headers.names_ids(name)]
    start = bool(table.header or headers.is_known(table.cells[0]))
    if not start or not any(headers.meaning(table.names[k]) in headers.STRICT_IDS for k in columns):
        columns += range(min(2, table.cells.shape[1]))
    found = [table.cells[start:, k] for k in set(columns)] + ([] if table.index is None else [table.index])
    return {name for cells in found for name in _labels(cells)}


def _labels(cells: np.ndarray | pd.Index) -> np.ndarray:
    """The distinct labels of cells that may be no ids at all."""
    try:
        return id_codes(cells, "")[1]
    except InputError:
        return np.array(list({label(cell) for cell in cells if np.isscalar(cell)}), object)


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
            values = attribute(cells, options.decimal, table.semicolons, k in table.coded)
        else:
            row = int(np.nanargmin(values))
            record.note("dates", f"'{name}', in years", "dayfirst")
            record.warn(
                f"{table.where}: '{name}' holds dates, which count as numbers in years. The earliest, "
                f"'{cells[row]}', is {values[row]:.2f}."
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
        column = _id_column(table, names, body, ties, header)
    if column == _ORDER:
        assert ties is not None
        if len(body) != len(ties.ids):
            raise InputError(
                f"{where} has no ids and {count(len(body), 'row')}, but {ties.where} has "
                f"{count(len(ties.ids), 'node')}. Give it a row for each node, or a column of ids."
            )
        given, names = ties.ids, names if header else [f"attribute{k + 1}" for k in range(width)]
        record.note("id", f"none: the rows follow the nodes of {ties.where}", "id")
        if not table.ordered:
            hint = f" If '{names[0]}' holds the ids, set id={names[0]!r}." * (
                header and len(set(body[:, 0])) == len(body)
            )
            record.warn(f"{where} has no ids, so its rows follow the order of {ties.where}.{hint}")
    else:
        given = body[:, column] if column != _INDEX else np.asarray(table.index, dtype=object)
        record.note(
            "id", "the index" if column == _INDEX else f"'{names[column] or f'column {column + 1}'}'", "id"
        )
    codes, distinct = id_codes(given, where)
    limits.check_nodes(len(distinct), where)
    ids = distinct[codes]
    for row in np.flatnonzero(ids == "")[:1]:
        raise InputError(f"{table.place(row + header)}: the id is empty. Fill it in, or delete the row.")
    if ties and ids[-1] not in wanted and _FOOTER.fullmatch(ids[-1]):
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
            record.warn(f"{where}: column {k + 1} has no name and was not used.")
        elif k != column and not unnamed and not (ties and name in ties.columns):
            columns[name.replace(headers.KEY, "index")] = k
    frame = typed(table, columns, body, ids, options)
    if len(distinct) < len(ids):
        repeated = frame.index.duplicated()
        same = frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
        for row in np.flatnonzero(repeated & ~same)[:1]:
            raise InputError(
                f"{table.place(row + header)}: the id '{ids[row]}' stands twice, with different attributes. "
                "Keep one row a node, or set `id` to another column."
            )
        record.warn(f"{where}: dropped {count(int(repeated.sum()), 'repeated row')}.")
        frame = frame[~repeated]
    integers = ties.integers if ties and column == _ORDER else table.index is not None and all_integers(given)
    return Nodes(record, frame, integers and not qualified, qualified)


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


def _id_column(table: Table, names: list[str], body: np.ndarray, ties: Ties | None, header: bool) -> int:
    """The position of the ids, ``_INDEX`` or ``_ORDER``."""
    if table.ordered and ties:
        return _ORDER
    if headers.KEY in names:
        return names.index(headers.KEY)
    meanings = [headers.meaning(name) for name in names]
    candidates = [meanings.index(name) for name in headers.IDS if name in meanings]
    others = [
        k for k, name in enumerate(names) if meanings[k] and headers.names_ids(name) and k not in candidates
    ]
    strict = any(name in meanings for name in headers.STRICT_IDS)
    if not header:
        candidates = [0]
    elif not strict:
        counted = table.index is None or (table.index.name is None and all_integers(table.index))
        first = [k for k, name in enumerate(meanings) if name][:1]
        candidates += [_INDEX] * (not counted) + [k for k in first if k in others] + others + first
        candidates += [0] * (meanings[:1] == [""]) + [_INDEX] * (counted and table.index is not None)
    if len(candidates) == 1 and strict and not others:
        return candidates[0]

    cells = {
        k: np.asarray(table.index, object) if k == _INDEX else body[:, k] for k in [*candidates, *others]
    }
    labels = {k: set(_labels(column)) for k, column in cells.items()}
    unique = {k: len(found) == len(body) for k, found in labels.items()}
    if ties is None or ties.bare:
        plausible = [k for k in candidates if unique[k] and (not header or _are_ids(names, k, cells[k]))]
        plausible.sort(key=lambda k: ties is not None and labels[k] != set(ties.ids))
        sized = ties is not None and len(ties.ids) == len(body)
        if plausible or (sized and not strict):
            return [*plausible, _ORDER][0]
        return max(candidates or [0], key=lambda k: unique.get(k, False))

    wanted = set(ties.ids)
    best = max(
        [*candidates, *others] or [0],
        key=lambda k: (len(wanted & labels[k]), unique[k]) if k in labels else (),
    )
    if best not in labels or not wanted <= labels[best] or not unique[best]:
        return best
    for k in cells:
        named = (
            k >= 0
            and best >= 0
            and all(meanings[each] in ("index", "idx", *headers.IDS) for each in (k, best))
        )
        if (
            named
            and unique[k]
            and wanted <= labels[k]
            and (id_labels(cells[k], "") != id_labels(cells[best], "")).any()
        ):
            raise InputError(
                f"{table.where}: the ids in {ties.where} match both "
                f"{listing(map(repr, (names[best], names[k])))}, which give different networks. Set "
                f"id={names[best]!r} or id={names[k]!r}."
            )
    if header and not _are_ids(names, best, cells[best]) and labels[best] == set(numbered(len(body), 1)):
        table.record.warn(
            f"{table.where}: took '{names[best]}' for the ids, as it holds 1 to {len(body):,}. If it is a "
            "rank, add a column `id`."
        )
    return best


def _are_ids(names: list[str], k: int, cells: np.ndarray) -> bool:
    """Whether a column of distinct values names the nodes, as against measuring them."""
    if k == _INDEX or headers.names_ids(names[k]) or (values := numbers(cells)) is None:
        return True
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all() and np.ptp(values) < 20 * len(values))
