"""Which column of a node table holds the ids."""

from functools import cached_property

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.values import is_blank, is_numeral, numbers
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, numbered
from torchdyad.messages import InputError, listing
from torchdyad.support import limits

# In place of a column's position: the ids are a DataFrame's index, or there are none and the order counts.
INDEX = -1
ORDER = -2
_ID_NAMES = ("index", "idx", *headers.IDS)


def possible_ids(table: Table) -> set[str]:
    """The labels in every column that might hold the ids."""
    if table.ordered:
        return set()
    limits.check_nodes(len(table.cells) // 2, table.where)
    columns = [k for k, name in enumerate(table.names) if headers.names_ids(name)]
    start = bool(table.header or headers.is_known(table.cells[0]))
    if not start or not any(headers.meaning(table.names[k]) in headers.STRICT_IDS for k in columns):
        columns += range(min(2, table.cells.shape[1]))
    columns += [k for k in _distinct_columns(table.cells[1:]) if not is_numeral(table.cells[-1, k])]
    found = [table.cells[start:, k] for k in set(columns)] + ([] if table.index is None else [table.index])
    return {name for cells in found for name in _labels(cells)}


def _distinct_columns(body: np.ndarray) -> list[int]:
    """Those whose first cells all differ, and are words or whole numbers."""
    distinct = []
    for k, cells in enumerate(body[:200, :300].T):
        words = {label(cell) for cell in cells if np.isscalar(cell)} - {""}
        if len(words) == len(cells) and not any("." in word and is_numeral(word) for word in words):
            distinct.append(k)
    return distinct


def _labels(cells: np.ndarray | pd.Index) -> np.ndarray:
    """The distinct labels of cells that may be no ids at all."""
    try:
        return id_codes(cells, "")[1]
    except InputError:
        return np.array(list({label(cell) for cell in cells if np.isscalar(cell)}), object)


def id_column(table: Table, names: list[str], body: np.ndarray, ties: Ties | None, header: bool) -> int:
    """Which column of a node table holds the ids: its position, ``INDEX`` or ``ORDER``.

    Args:
        names, body: The table's column names, and its cells below any header.
        ties: The ties that were read, whose ids the column should hold.
    """
    if table.ordered and ties:
        return ORDER
    if headers.KEY in names:
        return names.index(headers.KEY)
    columns = _IdColumns(table, names, body, header)
    wanted = set() if ties is None or ties.bare else set(ties.ids)
    if columns.has_one_clear_name(wanted):
        return columns.candidates[0]
    if ties is None or ties.bare:
        return columns.best_by_name(ties)
    return columns.best_by_ids(ties, wanted)


class _IdColumns:
    """The columns of a node table that might hold its ids.

    Attributes:
        candidates: Their positions, the likeliest first.
        others: Those of further columns whose names end like an id's, such as ``school_id``.
        strict: Whether some column has a name that can mean nothing but the id.
    """

    def __init__(self, table: Table, names: list[str], body: np.ndarray, header: bool) -> None:
        self.table = table
        self.names = names
        self.body = body
        self.header = header
        self.meanings = [headers.meaning(name) for name in names]
        self.strict = any(name in self.meanings for name in headers.STRICT_IDS)
        named = [self.meanings.index(name) for name in headers.IDS if name in self.meanings]
        self.others = [
            k
            for k, name in enumerate(names)
            if self.meanings[k] and headers.names_ids(name) and k not in named
        ]
        if not header:
            self.candidates = [0]
        elif self.strict:
            self.candidates = named
        else:
            self.candidates = named + self._by_position()

    def _by_position(self) -> list[int]:
        """Where ids usually stand in a table that does not name them."""
        index = self.table.index
        counts_rows = index is None or (index.name is None and all_integers(index))
        first = [k for k, name in enumerate(self.meanings) if name][:1]
        places = [] if counts_rows else [INDEX]
        places += [k for k in first if k in self.others] + self.others + first
        if self.meanings[:1] == [""]:
            places.append(0)
        if counts_rows and index is not None:
            places.append(INDEX)
        return places

    def cells(self, k: int) -> np.ndarray:
        return np.asarray(self.table.index, object) if k == INDEX else self.body[:, k]

    @cached_property
    def labels(self) -> dict[int, set[str]]:
        """The distinct labels of each column that is in question."""
        return {k: set(_labels(self.cells(k))) for k in [*self.candidates, *self.others]}

    def is_unique(self, k: int) -> bool:
        return len(self.labels.get(k, ())) == len(self.body)

    def has_one_clear_name(self, wanted: set[str]) -> bool:
        """Whether just one column is named as the id, and begins with some of the ``wanted`` ids."""
        if len(self.candidates) != 1 or not self.strict or self.others:
            return False
        return not wanted or bool(wanted & set(_labels(self.body[:2000, self.candidates[0]])))

    def best_by_name(self, ties: Ties | None) -> int:
        """The choice where the ties have no ids to go by, as in a matrix without labels."""
        plausible = [
            k
            for k in self.candidates
            if self.is_unique(k) and (not self.header or _are_ids(self.names, k, self.cells(k)))
        ]
        if plausible:
            return min(plausible, key=lambda k: ties is not None and self.labels[k] != set(ties.ids))
        if ties is not None and len(ties.ids) == len(self.body) and not self.strict:
            return ORDER
        return max(self.candidates or [0], key=self.is_unique)

    def best_by_ids(self, ties: Ties, wanted: set[str]) -> int:
        """The column that holds the most of the ``wanted`` ids of the ties."""
        labels = self.labels
        best = max(labels, key=lambda k: (len(wanted & labels[k]), self.is_unique(k)), default=0)
        if not self.is_unique(best) or not wanted <= labels[best]:
            return self._best_of_poor_matches(best, ties, wanted)
        self._refuse_two_matches(best, ties, wanted)
        counts_rows = labels[best] == set(numbered(len(self.body), 1))
        if self.header and counts_rows and not _are_ids(self.names, best, self.cells(best)):
            self.table.record.warn(
                "ids_or_ranks",
                f"{self.table.where}: took '{self.names[best]}' for the ids, as it holds 1 to "
                f"{len(self.body):,}. If it is a rank, add a column `id`.",
            )
        return best

    def _best_of_poor_matches(self, best: int, ties: Ties, wanted: set[str]) -> int:
        """The choice where the ``best`` candidate lacks some ids, or repeats some."""
        body = self.body
        holds_half = len(wanted & self.labels.get(best, set())) >= len(wanted) / 2
        named_as_id = self.header and best >= 0 and headers.names_ids(self.names[best])
        if holds_half and (self.is_unique(best) or named_as_id):
            return best
        for k in _distinct_columns(body):
            if (
                k != best
                and wanted <= set(_labels(body[:, k]))
                and (self.header or not is_numeral(body[0, k]))
            ):
                return k
        for k in range(min(body.shape[1], 300) if self.header else 0):
            given = [label(cell) for cell in body[:, k] if np.isscalar(cell) and not is_blank(cell)]
            if len(set(given)) == len(given) and wanted <= set(given) and not all(map(is_numeral, given)):
                return k
        if self.header:
            has_no_ids = not any(map(headers.names_ids, self.names))
        else:
            has_no_ids = not self.is_unique(best) or not holds_half
        # RSiena's covariates have no ids, and its arcs count the rows from 1.
        if has_no_ids and wanted <= set(numbered(len(body), 1)) and not ties.matrix:
            return ORDER
        return best

    def _refuse_two_matches(self, best: int, ties: Ties, wanted: set[str]) -> None:
        """Refuse a table in which a second column of ids matches the ties too, in another order."""
        names = self.names
        for k, labels in self.labels.items():
            both_named = all(each >= 0 and self.meanings[each] in _ID_NAMES for each in (k, best))
            if not (both_named and self.is_unique(k) and wanted <= labels):
                continue
            if (id_labels(self.cells(k), "") != id_labels(self.cells(best), "")).any():
                raise InputError(
                    f"{self.table.where}: the ids in {ties.where} match both "
                    f"{listing(map(repr, (names[best], names[k])))}, which give different networks. Set "
                    f"id={names[best]!r} or id={names[k]!r}."
                )


def _are_ids(names: list[str], k: int, cells: np.ndarray) -> bool:
    """Whether a column of distinct values names the nodes, as against measuring them."""
    if k == INDEX or headers.names_ids(names[k]) or (values := numbers(cells)) is None:
        return True
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all() and np.ptp(values) < 20 * len(values))
