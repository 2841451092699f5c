"""What in an attribute column would spoil a fit, and the remedy."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.columns import Columns
from torchdyad.data.dates import is_date
from torchdyad.data.graph import Graph
from torchdyad.data.labels import label
from torchdyad.messages import Message, listing, serious

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_CODE_NAME = re.compile(
    r"(^|[^a-z])(id|code|dep|dept|department|group|class|classroom|category|cat|type|label|region|office|"
    r"school|team|community|cluster|race|ethnicity|religion|party|country|state|zip|faction|unit|attribute\d*)s?$"
)
_MISSING_CODE = re.compile(r"-?(9+[789]?|8{2,}|7{2,})|-[1-8]")
_MEASURE = re.compile(
    r"centralit|betweenness|betweeness|pagerank|^eccentricity|modularityclass|^clustering(coef|$)|^componentnumber"
    r"|^strongcompnum|^coreness|^kcore|^triangles$"
)
_FEWEST = 10


def broken(table: Columns, name: str) -> str | None:
    """Why a column cannot be used as it stands, if there is a reason."""
    cells = table[name].dropna()
    if table.is_number(name):
        infinite = cells.index[np.isinf(cells)]
        if len(infinite):
            return f"it is infinite for {listing(infinite)}; correct or empty those cells"
        return None
    if cells.empty or table.is_tags(name) or table.is_vector(name):
        return None
    levels = np.asarray(cells.unique(), object)[:2000]
    for what, test in (("numbers", _NUMBER.fullmatch), ("dates", is_date)):
        marked = np.array([bool(test(level)) for level in levels])
        if marked.all() and len(levels) > 1 and what == "dates" and re.match(r"\d\d?[-/]", levels[0]):
            return (
                f"its dates, such as '{levels[0]}', can be read in two ways (does the day come first? "
                "Set dayfirst=True or dayfirst=False)"
            )
        if marked.all() and len(levels) > 1 and any("," in level or "." in level for level in levels):
            return f"its {what}, such as '{levels[0]}', can be read in two ways (set `decimal`)"
        words = levels[~marked]
        if marked.sum() >= 3 and marked.sum() > len(words) > 0:
            return (
                f"it holds {what} and also {listing(map(repr, words), 3)} (node "
                f"{cells.index[cells == words[0]][0]}); correct those cells, set "
                f"missing_values={list(words[:3])}, or list it in `categorical`"
            )
    return None


def unusable(table: Columns, name: str, network: Graph) -> str | None:
    """Why a column should give no default terms, if there is a reason."""
    cells = table[name].dropna()
    if cells.empty:
        return "it is empty"
    if reason := broken(table, name):
        return reason
    levels = cells.nunique()
    if levels == 1:
        return "it is constant"
    if table.is_number(name):
        if levels == len(table.nodes) >= _FEWEST and headers.names_ids(name) and np.ptp(cells) == levels - 1:
            return "it only numbers the rows"
        if len(cells) >= _FEWEST and headers.names_ids(name) and not (cells % 1).any():
            blocks = pd.Series(network.block_codes, network.ids)[cells.index]
            if not pd.DataFrame({"block": blocks, "id": cells}).duplicated().any():
                return "it is named like an id, and differs for every node"
        return _circular(table, name, network)
    if not table.is_tags(name) and not table.is_vector(name) and levels > max(len(cells) / 2, 5):
        worded = cells[:200].str.count(" ").mean() >= 2
        use = f". To compare the texts by their meaning, set homophily={{{name!r}: 'text'}}" if worded else ""
        return f"it looks like names or free text, with {levels:,} values among {len(cells):,} nodes{use}"
    return None


def _circular(table: Columns, name: str, network: Graph) -> str | None:
    values = table[name].to_numpy()
    n = network.n_nodes
    meaning = headers.meaning(name)
    if not network.n_edges or n < _FEWEST or len(np.unique(values[:1000])) < 3:
        return None
    reason = "it seems to be computed from the ties{}, so it would explain them by themselves"
    if _MEASURE.search(meaning):
        return reason.format("")
    degrees = {"degree": network.degrees}
    if network.directed:
        degrees |= {
            f"{side}-degree": np.bincount(ends, minlength=n)
            for side, ends in zip(("out", "in"), network.ties.T, strict=True)
        }
    given = np.isfinite(values)
    degrees = {kind: each[table.rows] for kind, each in degrees.items()}
    with np.errstate(all="ignore"):
        likeness = {kind: np.corrcoef(values[given], each[given])[0, 1] for kind, each in degrees.items()}
    for kind in sorted(degrees, key=lambda kind: -np.nan_to_num(likeness[kind])):
        named = re.search("deg|strength", meaning) and likeness[kind] > 0.6
        if (
            named
            or likeness[kind] > 0.9999
            or (likeness[kind] > 0.9 and (values == degrees[kind]).mean() >= 0.8)
        ):
            return reason.format(f" (it follows the {kind})")
    return None


def column_warning(table: Columns, name: str, network: Graph) -> Message | None:
    """A notice that a column may not mean what it will be taken to mean, if there is cause for one."""
    if table.is_vector(name):
        return None
    if not table.is_number(name):
        return _spellings(table, name)
    if reason := _circular(table, name, network):
        return serious("circular_column", f"Column '{name}' is used, but {reason}.", [name])
    values = np.unique(table[name].dropna())
    if len(values) <= 2 or np.isinf(values).any():
        return None
    return _codes(table, name, values) or _outliers(table, name) or _whole_numbers(table, name, values)


def _spellings(table: Columns, name: str) -> Message | None:
    """Labels that differ only in case or spacing."""
    spellings = defaultdict(list)
    for level in table.members(name):
        spellings["".join(level.casefold().split())].append(repr(level))
    clashes = [" and ".join(group) for group in spellings.values() if len(group) > 1]
    if not clashes:
        return None
    return Message(
        "spellings",
        f"Column '{name}' has labels that differ only in case or spacing, and they count as different: "
        f"{listing(clashes)}. If they mean the same, spell them alike.",
        [name],
    )


def _whole_numbers(table: Columns, name: str, values: np.ndarray) -> Message | None:
    """Distinct ``values`` that look like the numbers of rows, or like codes of categories."""
    if (values != np.round(values)).any():
        return None
    cells = table[name].dropna()
    if len(cells) >= _FEWEST and values[0] in (0, 1) and (np.diff(cells) == 1).all():
        return Message(
            "row_numbers",
            f"Column '{name}' counts up with the rows. If it only numbers them, set exclude=[{name!r}].",
            [name],
        )
    repeated = 2 * len(values) <= len(table.nodes)
    counted = values.min() in (0, 1) and np.ptp(values) + 1 == len(values)
    if (repeated and counted) or _CODE_NAME.search(name.casefold()):
        return Message(
            "perhaps_categories",
            f"Column '{name}' holds {len(values):,} distinct whole numbers and is used as a quantity. "
            f"If they are codes, set categorical=[{name!r}].",
            [name],
        )
    return None


def _codes(table: Columns, name: str, values: np.ndarray) -> Message | None:
    """Values such as −99 that lie apart from all the others."""
    low = 0
    high = len(values)
    while high - low > 2 and values[low] < 0 and _MISSING_CODE.fullmatch(label(values[low])):
        low += 1
    while high - low > 2 and values[high - 1] > 0 and _MISSING_CODE.fullmatch(label(values[high - 1])):
        high -= 1
    rest = values[low:high]
    gap = max(np.ptp(rest) / 2, 1)
    codes = [
        value for value in values[:low] if value < rest[0] - gap or (rest[0] >= 0 and value <= -7 and low < 4)
    ]
    codes += [value for value in values[high:] if value > rest[-1] + gap]
    if not codes:
        return None
    nodes = table.nodes.index[table[name].isin(codes)]
    words = ", ".join(map(label, codes))
    return Message(
        "missing_code",
        f"Column '{name}' has {words} for {listing(nodes)}, and otherwise {rest[0]:g} to {rest[-1]:g}. That "
        "looks like a code for missing, but it is used as a number. If it is one, set "
        f"missing_values=[{words}].",
        [name],
    )


def _outliers(table: Columns, name: str) -> Message | None:
    """A few values that make up most of the SD, which is the default bandwidth."""
    cells = table[name].dropna()
    distances = (cells - cells.median()).abs().nlargest(min(3, len(cells) // _FEWEST))
    for k in range(1, len(distances) + 1):
        far = distances.index[:k]
        spread = cells[~cells.index.isin(far)].std()
        if 0 < spread < cells.std() / 3 and distances.iloc[k - 1] > 8 * spread:
            words = ", ".join(dict.fromkeys(map(label, cells[far])))
            return Message(
                "outliers",
                f"Column '{name}' has {words} for {listing(far)}, which makes its SD "
                f"{cells.std() / spread:,.0f} times that of the rest. The SD is the bandwidth, so all others "
                f"look alike. If that is no real value, set missing_values=[{words}]; if it is, transform "
                "the column, as by its logarithm.",
                [name],
            )
    return None
