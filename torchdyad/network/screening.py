"""Which attribute columns serve as terms, as what, and what becomes of their gaps."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.network.columns import Columns
from torchdyad.network.doubts import broken, doubts, unusable
from torchdyad.network.graph import Graph
from torchdyad.network.labels import label
from torchdyad.network.nodes import typed
from torchdyad.network.record import Reading, Record
from torchdyad.network.tables import frame_table
from torchdyad.options import ReadOptions, TermOptions

G = TypeVar("G", bound=Graph)
Choices = dict[str, list[tuple[str, Any]]]
"""For each role, the subjects and how each is to be used; None for the default."""

_ATTRIBUTES = "Attributes"


@dataclass(frozen=True)
class Screened(Generic[G]):
    """The network without the nodes that lack a needed attribute, and the columns of categories."""

    network: G
    choices: Choices
    levelled: list[str]


def screen(network: G, options: TermOptions) -> Screened[G]:
    record = Record(_ATTRIBUTES)
    network = _retyped(network, record)
    table = Columns(network.nodes)
    choices = _choices(table, options, network, record)
    subjects = dict.fromkeys(subject for chosen in choices.values() for subject, _ in chosen)
    used = list(
        dict.fromkeys(name for subject in subjects for name in options.groups.get(subject, [subject]))
    )
    # Decided before any node is dropped or "missing" becomes a third value.
    levelled = [name for name in used if _is_levelled(table, name, options)]
    _note_kinds(table, used, options, record)

    matched = {subject for subject, spec in choices["homophily"] if spec is not None}
    matched -= {subject for chosen in choices.values() for subject, spec in chosen if spec is None}
    for name in used:
        if not (table.is_number(name) and (name in levelled or name in matched)):
            record.notices += doubts(table, name, network)
    network = _handle_missing(network, used, levelled, options.missing, record)
    facts = [fact for fact in network.facts if fact.source != _ATTRIBUTES] + record.facts
    notices = tuple(dict.fromkeys([*network.notices, *record.notices]))
    return Screened(replace(network, notices=notices, facts=tuple(facts)), choices, levelled)


def reading_of(network: Graph) -> Reading:
    record = Record(_ATTRIBUTES, list(network.facts))
    if not any(fact.source == _ATTRIBUTES for fact in network.facts):
        nodes = _retyped(network, record).nodes
        _note_kinds(Columns(nodes), nodes.columns, TermOptions(), record)
    ties = count(network.n_edges, "directed tie" if network.directed else "undirected tie")
    isolates = count(int((network.degrees == 0).sum()), "isolate")
    return Reading(tuple(record.facts), f"{count(network.n_nodes, 'node')}, {ties}, {isolates}.")


def _retyped(network: G, record: Record) -> G:
    """The network with any columns that were assigned after reading typed like the others."""

    def is_typed(cells: pd.Series) -> bool:
        if cells.dtype != object:
            return cells.dtype == np.float64
        kinds = set(map(type, cells[cells.notna()]))
        return kinds <= {str} or kinds == {tuple}

    nodes = network.nodes.rename(columns=label)
    strange = [name for name, cells in nodes.items() if not is_typed(cells)]
    if strange:
        table = frame_table(nodes[strange].reset_index(drop=True), record)
        columns = {name: k for k, name in enumerate(strange)}
        found = typed(table, columns, table.cells[1:], network.labels.to_numpy(), ReadOptions())
        nodes = nodes.assign(**dict(found.set_axis(nodes.index).items()))
    return (
        replace(network, nodes=nodes)
        if strange or not nodes.columns.equals(network.nodes.columns)
        else network
    )


def _is_levelled(table: Columns, name: str, options: TermOptions) -> bool:
    if not table.is_number(name):
        return not table.is_vector(name)
    return name in options.categorical or (table[name][:100].nunique() <= 2 and table[name].nunique() == 2)


def _note_kinds(table: Columns, names: Collection[str], options: TermOptions, record: Record) -> None:
    kinds: dict[str, list[str]] = {"numbers": [], "categories": [], "tags": [], "vectors": []}
    for name in names:
        if _is_levelled(table, name, options):
            kinds["tags" if table.is_tags(name) else "categories"].append(
                f"{name} ({len(table.members(name)):,})"
            )
        else:
            kinds["vectors" if table.is_vector(name) else "numbers"].append(name)
    for kind, found in kinds.items():
        if found:
            record.note(kind, listing(found, 20), *["categorical"] * (kind == "numbers"))


def _choices(table: Columns, options: TermOptions, network: Graph, record: Record) -> Choices:
    roles = ["homophily", "sender", "receiver"] if network.directed else ["homophily", "activity"]
    for role in ("sender", "receiver", "activity"):
        if role not in roles and getattr(options, role):
            kind, instead = (
                ("directed", "`sender` and `receiver`") if network.directed else ("undirected", "`activity`")
            )
            raise InputError(f"The network is {kind}, so it has no {role} effects. Use {instead}.")
    columns = list(table.nodes.columns)
    grouped = [name for members in options.groups.values() for name in members]
    for name in (*grouped, *options.categorical, *options.exclude, *options.reference):
        if name not in columns:
            raise unknown("column", name, columns)

    defaults = []
    if any(getattr(options, role) is None for role in roles):
        others = {*grouped, *options.exclude, *options.groups}
        reasons = {
            name: None if name in options.categorical else unusable(table, name, network)
            for name in columns
            if name not in others
        }
        reasons |= _costly(table, [name for name, reason in reasons.items() if not reason], options)
        for name, reason in reasons.items():
            if reason:
                record.note("left out", name)
                record.warn(f"Column '{name}' gives no default terms: {reason}.")
        defaults = [*(name for name, reason in reasons.items() if not reason), *options.groups]
    if options.exclude:
        record.note("left out", listing(options.exclude, 20), "exclude")

    choices = {}
    for role in roles:
        given = getattr(options, role)
        given = defaults if given is None else given
        choices[role] = (
            list(given.items()) if isinstance(given, Mapping) else [(name, None) for name in given]
        )
        for subject, _ in choices[role]:
            if subject not in columns and subject not in options.groups:
                raise unknown("column", subject, [*columns, *options.groups], role)
            named = subject not in (*defaults, *options.groups, *options.categorical)
            if named and (reason := broken(table, subject)):
                raise InputError(f"Column '{subject}' cannot be used: {reason}.")
    return choices


def _costly(table: Columns, names: list[str], options: TermOptions) -> dict[str, str]:
    """The default columns to do without, the emptiest first, so that most nodes stay."""
    names = [name for name in names if options.missing == "drop" or not _is_levelled(table, name, options)]
    gaps, found = table.nodes[names].isna(), {}
    while options.missing != "error" and gaps.any(axis=1).sum() > len(gaps) / 2:
        name = gaps.sum().idxmax()
        kept = "set missing='level'" if _is_levelled(table, name, options) else "name it in `homophily`"
        found[name] = (
            f"it is missing for {int(gaps.pop(name).sum()):,} of {count(len(gaps), 'node')}, and with it "
            f"most nodes would be left out. To use it all the same, {kept}"
        )
    return found


def _handle_missing(
    network: G, columns: Collection[str], levelled: Collection[str], policy: str, record: Record
) -> G:
    """Apply the ``missing`` policy to ``columns``, of which ``levelled`` can take "missing" as a level."""
    gaps: pd.DataFrame = network.nodes[list(columns)].isna()
    gaps = gaps.loc[:, gaps.any()]
    if gaps.empty:
        return network

    def tally(part: pd.DataFrame) -> str:
        return listing((f"{name} ({number:,})" for name, number in part.sum().items()), None)

    record.note("missing", tally(gaps), "missing")
    if policy == "error":
        raise InputError(
            f"Attributes are missing in {tally(gaps)}, "
            f"for the nodes {listing(gaps.index[gaps.any(axis=1)])}. "
            "Fill them in, or set missing='drop' or missing='level'."
        )
    kept = [name for name in gaps.columns if policy == "level" and name in levelled]
    if kept:
        record.warn(f"Missing values count as the level 'missing' in {tally(gaps[kept])}.")
    gaps = gaps.drop(columns=kept)
    lost = gaps.any(axis=1).to_numpy()
    if lost.sum() > network.n_nodes - 2:
        raise InputError(
            f"Hardly any node has all attributes: missing are {tally(gaps)}. List such columns in `exclude`."
        )
    if not lost.any():
        return network
    smaller, numeric = network.subset(~lost), [name for name in gaps.columns if name not in levelled]
    remedies = ["missing='level'"] * (len(numeric) < gaps.shape[1]) + [f"exclude={numeric}"] * bool(numeric)
    record.note("left out", count(int(lost.sum()), "node"), "missing")
    record.warn(
        f"Left out {count(int(lost.sum()), 'node')} and {count(network.n_edges - smaller.n_edges, 'tie')} "
        f"because of missing values in {tally(gaps)}: {listing(gaps.index[lost])}. "
        f"To keep them, set {' and '.join(remedies)}."
    )
    return smaller
