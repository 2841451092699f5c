"""Which column of a node table holds the ids."""

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.values import is_numeral, numbers
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, numbered
from torchdyad.messages import InputError, listing
from torchdyad.support import limits

# In place of a column's position: the ids are a DataFrame's index, or there are none and the order counts.
INDEX, ORDER = -1, -2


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
    found = []
    for k, cells in enumerate(body[:200, :300].T):
        words = {label(cell) for cell in cells if np.isscalar(cell)} - {""}
        found += [k] * (
            len(words) == len(cells) and not any("." in word and is_numeral(word) for word in words)
        )
    return found


def _labels(cells: np.ndarray | pd.Index) -> np.ndarray:
    """The distinct labels of cells that may be no ids at all."""
    try:
        return id_codes(cells, "")[1]
    except InputError:
        return np.array(list({label(cell) for cell in cells if np.isscalar(cell)}), object)


def id_column(table: Table, names: list[str], body: np.ndarray, ties: Ties | None, header: bool) -> int:
    """The position of the ids, ``INDEX`` or ``ORDER``."""
    if table.ordered and ties:
        return ORDER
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
        candidates += [INDEX] * (not counted) + [k for k in first if k in others] + others + first
        candidates += [0] * (meanings[:1] == [""]) + [INDEX] * (counted and table.index is not None)
    wanted = set() if ties is None or ties.bare else set(ties.ids)
    if (
        len(candidates) == 1
        and strict
        and not others
        and (not wanted or wanted & {*_labels(body[:2000, candidates[0]])})
    ):
        return candidates[0]

    cells = {k: np.asarray(table.index, object) if k == INDEX else body[:, k] for k in [*candidates, *others]}
    labels = {k: set(_labels(column)) for k, column in cells.items()}
    unique = {k: len(found) == len(body) for k, found in labels.items()}
    if ties is None or ties.bare:
        plausible = [k for k in candidates if unique[k] and (not header or _are_ids(names, k, cells[k]))]
        plausible.sort(key=lambda k: ties is not None and labels[k] != set(ties.ids))
        sized = ties is not None and len(ties.ids) == len(body)
        if plausible or (sized and not strict):
            return [*plausible, ORDER][0]
        return max(candidates or [0], key=lambda k: unique.get(k, False))

    best = max(
        [*candidates, *others] or [0],
        key=lambda k: (len(wanted & labels[k]), unique[k]) if k in labels else (),
    )
    if best not in labels or not wanted <= labels[best] or not unique[best]:
        held = len(wanted & labels.get(best, set())) >= len(wanted) / 2
        if held and (unique.get(best) or (best >= 0 and headers.names_ids(names[best]) and header)):
            return best
        for k in _distinct_columns(body):
            if k != best and wanted <= {*_labels(body[:, k])} and (header or not is_numeral(body[0, k])):
                return k
        # RSiena's covariates have no ids, and its arcs count the rows from 1.
        nameless = not any(map(headers.names_ids, names)) if header else not unique.get(best) or not held
        return ORDER if nameless and wanted <= {*numbered(len(body), 1)} and not ties.matrix else best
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
    if k == INDEX or headers.names_ids(names[k]) or (values := numbers(cells)) is None:
        return True
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all() and np.ptp(values) < 20 * len(values))
