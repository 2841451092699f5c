"""The totals beside a table of flows, which are told by their sums."""

import re
from collections.abc import Set
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.values import is_numeral, numbers
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import listing

# Published figures are rounded, so a total may miss the sum of its parts by this share.
_ROUNDING = 0.005
# So many totals must each have several parts, for a match to be no accident.
_LEAST_SUMS = 3
_MOST_EXTRA = 3
# A total of such a name may also count partners that the table lacks.
_TOTAL = re.compile(r"(?i)(grand |row |column )?totals?|sum|world|all")


def without_extra_margins(table: Table, decimal: str) -> Table:
    """A matrix without the rows and columns that only one side labels, if one of them holds totals.

    A balance that stands beside the totals goes with them.
    """
    # The labels of the rows are a DataFrame's index, or else the first column.
    beside = int(table.row_labels is None)
    height, width = table.shape
    if abs(height - 1 - (width - beside)) > _MOST_EXTRA:
        return table
    cells = table.cells
    top = np.array([label(cell) for cell in cells[0, beside:]], object)
    side = cells[1:, 0] if table.row_labels is None else table.row_labels
    left = np.array([label(cell) for cell in side], object)
    is_own_row = ~pd.Index(left).isin(top)
    is_own_column = ~pd.Index(top).isin(left)
    if not 0 < max(is_own_row.sum(), is_own_column.sum()) <= _MOST_EXTRA or (~is_own_row).sum() < _LEAST_SUMS:
        return table
    body = cells[1:, beside:].copy()
    diagonal = left[:, None] == top
    body[diagonal] = [cell if is_numeral(cell) else 0 for cell in body[diagonal]]
    values = numbers(body, decimal, table.semicolons)
    if values is None:
        return table
    values = np.nan_to_num(values)
    core = values[~is_own_row][:, ~is_own_column]
    loops = core * diagonal[~is_own_row][:, ~is_own_column]
    columns = values[~is_own_row][:, is_own_column].T
    rows = values[is_own_row][:, ~is_own_column]
    for extra, names, parts, own in (
        (columns, top[is_own_column], core, loops.sum(1)),
        (rows, left[is_own_row], core.T, loops.sum(0)),
    ):
        # The totals may also stand on both sides, with only a balance on one.
        largest = parts[:, parts.sum(0).argmax()]
        is_named = any(map(_TOTAL.fullmatch, names))
        if len(extra) and not (is_named or any(_are_totals(each, parts, own) for each in (*extra, largest))):
            return table
    _note(table.record, [*top[is_own_column], *left[is_own_row]])
    kept_rows = np.r_[True, ~is_own_row]
    kept_columns = np.r_[np.ones(beside, bool), ~is_own_column]
    index = table.index
    if index is not None:
        index = index[: kept_rows.sum() - 1] if beside else index[~is_own_row]
    return replace(
        table, content=cells[kept_rows][:, kept_columns], lines=table.lines[kept_rows], index=index
    )


def _are_totals(totals: np.ndarray, parts: np.ndarray, loops: np.ndarray) -> bool:
    """Whether these (n,) are the sums of the rows of ``parts``, or are themselves among those parts."""
    sums = parts.sum(1)
    several = (parts != 0).sum(1) > 1
    return any(_match(totals, each, several) for each in (sums, sums - loops, sums / 2, (sums - loops) / 2))


def without_margins(ties: Ties, known: Set[str]) -> Ties:
    """Without a node that receives the sum of all that each other sends, or sends all that each receives."""
    if ties.weights is None or ties.bare or len(ties.ids) <= _LEAST_SUMS:
        return ties
    weights = ties.weights if np.isfinite(ties.weights).all() else np.nan_to_num(ties.weights)
    if not len(weights) or weights.max() <= 1 and (weights % 1 == 0).all():
        return ties
    largest = [int(np.bincount(ends, weights).argmax()) for ends in ties.pairs.T]
    is_margin = np.zeros(len(ties.ids), bool)
    for end in (0, 1):
        is_margin[largest[end]] |= _is_margin(ties, weights, end, largest[end], largest[1 - end])
    if not is_margin.any():
        return ties
    if listed := [name for name in ties.ids[is_margin] if name in known]:
        ties.record.warn(
            "margin_as_node",
            f"{ties.where}: {listing(map(repr, listed))} holds the totals of the others, and counts as a "
            "node as the node table lists it. To leave it out, delete its row there.",
        )
        return ties
    _note(ties.record, list(ties.ids[is_margin]))
    ties = ties.among(~is_margin[ties.pairs].any(1))
    return replace(
        ties,
        ids=ties.ids[~is_margin],
        pairs=(np.cumsum(~is_margin) - 1)[ties.pairs],
        second=None if ties.second is None else ties.second[~is_margin],
        attributes=None if ties.attributes is None else ties.attributes[~is_margin],
    )


def _is_margin(ties: Ties, weights: np.ndarray, end: int, node: int, opposite: int) -> bool:
    """Whether the pairs with ``node`` at this ``end`` hold the sum of the rest, for each node at the other.

    The ``opposite`` node may be the margin of the other side, whose corner is often left blank.
    """
    n = len(ties.ids)
    own = ties.pairs[:, end]
    other = ties.pairs[:, 1 - end]
    is_total = own == node
    totals = np.bincount(other[is_total], weights[is_total], n)
    # A total holds half of all that there is, which few nodes do.
    if totals.sum() < 0.2 * weights[own != other].sum():
        return False
    sums = np.bincount(other[~is_total], weights[~is_total], n)
    loops = np.bincount(other[own == other], weights[own == other], n)
    several = np.bincount(other[~is_total], weights[~is_total] != 0, n) > 1
    judged = ~np.isin(np.arange(n), (node, opposite))
    if _TOTAL.fullmatch(ties.ids[node]):
        totals = np.minimum(totals, sums)
    return any(_match(totals[judged], each[judged], several[judged]) for each in (sums, sums - loops))


def _match(totals: np.ndarray, sums: np.ndarray, several: np.ndarray) -> bool:
    """Whether they agree but for rounding. ``several`` says which sums have more than one part."""
    decimals = next((k for k in range(7) if np.allclose(totals, totals.round(k), rtol=1e-12, atol=1e-9)), 7)
    # Small whole numbers are counts, which are not rounded.
    is_rounded = decimals > 0 or np.median(np.abs(totals)) >= 100
    allowed = _ROUNDING * np.abs(totals) + is_rounded * 10.0**-decimals * len(totals) ** 0.5
    is_close = (np.abs(totals - sums) <= allowed).all() and abs(
        totals.sum() - sums.sum()
    ) <= 0.05 * sums.sum()
    return bool(several.sum() >= _LEAST_SUMS and is_close)


def _note(record: Record, names: list[str]) -> None:
    what = listing(map(repr, dict.fromkeys(names)))
    record.note("left out", f"the margins {what}")
    record.warn(
        "margins",
        f"{record.where}: left out {what}, which its sums show to be in the margin of the table.",
        names,
    )
