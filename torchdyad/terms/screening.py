"""Which attribute columns can serve as terms, and what to do about their gaps."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import TypeVar

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, count, listing
from torchdyad.network.graph import Graph
from torchdyad.terms.features import Columns

G = TypeVar("G", bound=Graph)

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_CODE_NAME = re.compile(
    r"(^|[^a-z])(id|code|dep|dept|department|group|class|classroom|category|cat|type|label|region|office|"
    r"school|team|community|cluster|race|ethnicity|religion|party|country|state|zip|faction|unit|attribute\d*)s?$"
)


def unusable(table: Columns, name: str) -> str | None:
    """Why a column should give no default terms, if there is a reason."""
    cells = table[name].dropna()
    if cells.empty:
        return "it is empty"
    if table.is_tags(name):
        return None if cells.nunique() > 1 else "it is constant"
    levels = cells.unique()
    if len(levels) == 1:
        return "it is constant"
    if table.is_number(name):
        return None
    numeric = np.array([bool(_NUMBER.fullmatch(level)) for level in levels])
    if numeric.all():
        return (
            f"its numbers, such as '{levels[0]}', can be read in two ways (set `decimal`)"
            if _marked(levels)
            else None
        )
    words = levels[~numeric]
    if numeric.sum() >= 3 and numeric.sum() > len(words):
        node = cells.index[cells == words[0]][0]
        return (
            f"it holds numbers and also {listing(map(repr, words), 3)} (node {node}); "
            "correct or empty those cells, or list it in `categorical`"
        )
    if len(levels) > max(len(cells) / 2, 5):
        return f"it looks like names or free text, with {len(levels):,} values among {len(cells):,} nodes"
    return None


def _marked(levels: np.ndarray) -> bool:
    return any("," in level or "." in level for level in levels)


def doubts(table: Columns, name: str) -> list[str]:
    """Notices about a column that may not mean what it will be taken to mean."""
    if table.is_number(name):
        values = table[name].dropna().unique()
        if len(values) <= 2 or (values != np.round(values)).any():
            return []
        repeated = 2 * len(values) <= len(table.nodes)
        counted = values.min() in (0, 1) and np.ptp(values) + 1 == len(values)
        if (repeated and counted) or _CODE_NAME.search(name.casefold()):
            return [
                f"Column '{name}' holds {len(values):,} distinct whole numbers and is used as a quantity. "
                f"If they are codes, set categorical=['{name}']."
            ]
        return []
    spellings = defaultdict(list)
    for level in table.members(name):
        spellings["".join(level.casefold().split())].append(repr(level))
    clashes = [" and ".join(group) for group in spellings.values() if len(group) > 1]
    if not clashes:
        return []
    return [
        f"Column '{name}' has labels that differ only in case or spacing, and they count as different: "
        f"{listing(clashes)}. If they mean the same, spell them alike."
    ]


def handle_missing(
    network: G, columns: Collection[str], levelled: Collection[str], policy: str
) -> tuple[G, list[str]]:
    """Apply the ``missing`` policy to ``columns``, of which ``levelled`` can take "missing" as a level."""
    gaps: pd.DataFrame = network.nodes[list(columns)].isna()
    gaps = gaps.loc[:, gaps.any()]
    if gaps.empty:
        return network, []

    def tally(part: pd.DataFrame) -> str:
        return listing((f"{name} ({number:,})" for name, number in part.sum().items()), None)

    if policy == "error":
        raise InputError(
            f"Attributes are missing in {tally(gaps)}, "
            f"for the nodes {listing(gaps.index[gaps.any(axis=1)])}. "
            "Fill them in, or set missing='drop' or missing='level'."
        )
    notices = []
    kept = [name for name in gaps.columns if policy == "level" and name in levelled]
    if kept:
        notices.append(f"Missing values count as the level 'missing' in {tally(gaps[kept])}.")
    gaps = gaps.drop(columns=kept)
    lost = gaps.any(axis=1).to_numpy()
    if lost.sum() > network.n_nodes - 2:
        raise InputError(
            f"Hardly any node has all attributes: missing are {tally(gaps)}. List such columns in `exclude`."
        )
    if lost.any():
        smaller = network.subset(~lost)
        remedy = (
            "A number has no levels"
            if policy == "level"
            else "missing='level' keeps those that lack a category"
        )
        notices.append(
            f"Left out {count(int(lost.sum()), 'node')} and "
            f"{count(network.n_edges - smaller.n_edges, 'tie')} "
            f"because of missing values in {tally(gaps)}: {listing(gaps.index[lost])}. {remedy}."
        )
        network = smaller
    return network, notices
