"""Each attribute of a network in a line."""

from collections.abc import Collection

import pandas as pd

from torchdyad.data.columns import MISSING, Columns
from torchdyad.data.graph import Graph
from torchdyad.data.record import Record
from torchdyad.formula.screening import retyped, tables_of
from torchdyad.messages import listing


def attribute_table(network: Graph, categorical: Collection[str] = ()) -> pd.DataFrame:
    """By attribute, as text: its kind, a summary, and for how many nodes it was missing.

    The numbers of ``categorical`` columns are codes.
    """
    tables = tables_of(retyped(network, Record("")))
    rows = {}
    # Nodes that were left out for a gap are no longer in the table.
    lost = dict(
        fact.value[:-1].rpartition(" (")[::2] for fact in network.facts if fact.options == ("missing",)
    )
    for name in tables[None].nodes:
        ends = [end for end in (0, 1) if tables[end][name].notna().any()]
        table = tables[ends[0] if len(ends) == 1 else None]
        rows[name] = (
            *_described(table, name, name in categorical),
            lost.get(name, f"{int(table[name].isna().sum()):,}"),
        )
    return pd.DataFrame(rows.values(), pd.Index(rows, name="attribute"), ["kind", "summary", "missing"])


def _described(table: Columns, name: str, coded: bool) -> tuple[str, str]:
    cells = table[name].dropna()
    if table.is_vector(name):
        return "vector", f"{len(cells.iloc[0]):,} numbers"
    if table.is_number(name) and cells.nunique() > 2 and not coded:
        mean, sd, low, high = (
            f"{float(f'{each:.4g}'):,.12g}" for each in (cells.mean(), cells.std(), cells.min(), cells.max())
        )
        return "number", f"mean {mean}, SD {sd}, from {low} to {high}"
    if not table.is_tags(name) and (levels := cells.nunique()) > max(len(cells) / 2, 5):
        # Names and free text are not for a page that goes to strangers.
        return "text", f"{levels:,} different values"
    sizes = sorted(
        ((len(rows), level) for level, rows in table.members(name).items() if level != MISSING),
        key=lambda each: -each[0],
    )
    return "tags" if table.is_tags(name) else "categories", listing(
        (f"{level} ({size:,})" for size, level in sizes), 6
    )
