"""Which attribute columns serve as terms, as what, and what becomes of their gaps."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Generic, cast

import numpy as np
import pandas as pd

from torchdyad.data.columns import Columns
from torchdyad.data.counts import as_counts
from torchdyad.data.derived import derive, source_of, with_covariate
from torchdyad.data.graph import SECOND, G, Graph, with_positions
from torchdyad.data.labels import label
from torchdyad.data.panel import separated, steps_of
from torchdyad.data.record import Reading, Record
from torchdyad.formula.candidates import by_keywords, dependent_candidates, is_levelled
from torchdyad.formula.constraints import constrained
from torchdyad.formula.dependent import is_dependent
from torchdyad.formula.ergm import Formula
from torchdyad.formula.specification import TermSpec, from_name
from torchdyad.formula.temporal import timed, warn_of_lag
from torchdyad.formula.warnings import broken, column_warning
from torchdyad.io.nodes import typed
from torchdyad.io.tables import frame_table
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import ROLES, ReadOptions, TermOptions

_ATTRIBUTES = "Attributes"
# What ergm calls the ids.
_VERTEX_NAMES = "vertex.names"


@dataclass(frozen=True)
class Screened(Generic[G]):
    """What terms are built from.

    Attributes:
        network: Without the nodes that lack a needed attribute, and with any derived columns. With
            waves, it is the graph of their steps.
        options: With any groups that a formula adds, and any limit that constraints set.
        levelled: The columns that count as categories unless a spec says otherwise.
        absorbed: The roles in which nodes have fixed effects.
    """

    network: G
    options: TermOptions
    specs: list[TermSpec]
    levelled: list[str]
    absorbed: list[str]


def tables_of(network: Graph) -> dict[int | None, Columns]:
    """The columns of the sending nodes, of the receiving ones, and (None) of all."""
    whole = Columns(network.nodes)
    second = network.second
    ends = [whole] * 2 if second is None else [Columns(network.nodes, rows) for rows in (~second, second)]
    return {0: ends[0], 1: ends[1], None: whole}


def screen(network: G, options: TermOptions) -> Screened[G]:
    """Turn the options into specifications of terms, and make the network ready for those."""
    record = Record(_ATTRIBUTES)
    network, options = constrained(_as_the_options_see_it(network, options, record), options)
    if _VERTEX_NAMES in (options.formula or "") and _VERTEX_NAMES not in network.nodes:
        names = pd.Series(network.labels.str.removeprefix(SECOND), network.ids, object)
        network = replace(network, nodes=network.nodes.assign(**{_VERTEX_NAMES: names}))
    columns = list(network.nodes.columns)
    _require_columns(options, columns)

    specs, options = _specs_of(network, options, record)
    _require_family(specs, options.family)
    named = {spec.how for spec in specs if spec.role == "fixed"}
    absorbed = [role for role in network.roles if options.fixed_effects or named & {role, "activity"}]
    specs = [spec for spec in specs if spec.role != "fixed"]
    for name in (part.subject for spec in specs for part in spec.simple() if part.role == "dyadic"):
        network = with_covariate(network, name)
    specs = timed(specs, network, options.formula is not None, record)
    if network.panel:
        if options.formula is not None and options.covariates_at == "earlier":
            warn_of_lag(network, specs, record)
        network = steps_of(network)

    modes, readers = _columns_read(network, specs, options, columns)
    if derived := {name: derive(name, network.nodes) for name in modes if name not in columns}:
        network = replace(network, nodes=network.nodes.assign(**derived))
    network, levelled = _with_usable_columns(network, modes, readers, options, record)
    if any(spec.part for spec in specs):
        network = separated(network)
    facts = [fact for fact in network.facts if fact.source != _ATTRIBUTES] + record.facts
    notices = tuple(dict.fromkeys([*network.notices, *record.notices]))
    return Screened(replace(network, notices=notices, facts=tuple(facts)), options, specs, levelled, absorbed)


def _as_the_options_see_it(network: G, options: TermOptions, record: Record) -> G:
    """With typed columns, without what an earlier fit has added, and with ties of the options' family."""
    network = retyped(with_positions(network, None), record)
    if options.covariates_at == "later" and not network.panel:
        raise InputError("`covariates_at` is for a network that was read with `waves`. Leave it out.")
    network = replace(network, whole=None, covariates_at=options.covariates_at)
    if options.family == "poisson":
        return as_counts(network)
    return network if network.values is None else replace(network, values=None)


def _require_columns(options: TermOptions, columns: list[str]) -> None:
    excluded = [name for name in options.exclude if not is_term_name(name, columns)]
    grouped = itertools.chain(*options.groups.values())
    for name in (*grouped, *options.categorical, *excluded, *options.reference):
        if source_of(name, columns) not in columns:
            raise unknown("column", name, columns)


def _specs_of(network: Graph, options: TermOptions, record: Record) -> tuple[list[TermSpec], TermOptions]:
    """The candidates and offsets; and the options, with any groups of columns that a formula makes."""
    if options.formula is None:
        specs = by_keywords(network, tables_of(network), options, record)
    else:
        formula = Formula.of(options.formula, network.directed, network.two_mode)
        specs = formula.specs
        options = replace(options, groups=options.groups | formula.groups)
    specs += dependent_candidates(network, options)
    if isinstance(options.offsets, Mapping):
        roles = {role: getattr(options, role) for role in ROLES}
        for name in (re.sub(r"^offset\((.*)\)$", r"\1", name) for name in options.offsets):
            if not is_dependent(name):
                specs.append(replace(from_name(name, roles, list(network.nodes), "offsets"), offset=True))
    return specs, options


def _columns_read(
    network: Graph, specs: list[TermSpec], options: TermOptions, columns: list[str]
) -> tuple[dict[str, set[int | None]], dict[str, list[TermSpec]]]:
    """For each column that is read: the modes that need it, and the specs that read it."""
    tables = tables_of(network)
    modes: dict[str, set[int | None]] = defaultdict(set)
    readers: dict[str, list[TermSpec]] = defaultdict(list)
    for spec in (part for whole in specs for part in whole.simple()):
        for subject, end in spec.subjects():
            for name in options.groups.get(subject, [subject]):
                mode = None
                if network.two_mode:
                    mode = _only_mode_with(name, tables) if spec.role == "affinity" else end
                _require_usable(spec, source_of(name, columns), tables[mode], options)
                modes[name].add(mode)
                readers[name].append(spec)
    return modes, readers


def _with_usable_columns(
    network: G,
    modes: dict[str, set[int | None]],
    readers: dict[str, list[TermSpec]],
    options: TermOptions,
    record: Record,
) -> tuple[G, list[str]]:
    """The network without gaps in the columns that are read, and which of those are categories."""
    tables = tables_of(network)
    homes = {name: tables[next(iter(ends)) if len(ends) == 1 else None] for name, ends in modes.items()}
    # Decided before any node is dropped or "missing" becomes a third value.
    levelled = [name for name, table in homes.items() if is_levelled(table, name, options)]
    categories = levelled + [name for name in homes if all(spec.categories for spec in readers[name])]
    _note_kinds(homes, categories, record)
    for name, table in homes.items():
        if table.is_number(name) and (name in categories or all(map(_has_own_similarity, readers[name]))):
            continue
        if warning := column_warning(table, name, network):
            record.notices.append(warning)
    gaps = pd.DataFrame({name: table[name].isna() for name, table in homes.items()}, network.nodes.index)
    return _handle_missing(network, gaps.eq(True), categories, options.missing, record), levelled


def _has_own_similarity(spec: TermSpec) -> bool:
    return spec.role in ("homophily", "affinity") and spec.how is not None


def is_term_name(name: str, columns: Collection[str]) -> bool:
    """Whether a name in ``exclude`` means a term, such as homophily(age), and not a column."""
    return "(" in name and source_of(name, columns) not in columns


def _only_mode_with(name: str, tables: dict[int | None, Columns]) -> int | None:
    """The mode whose nodes have this column, if the other's do not."""
    modes = [end for end in (0, 1) if name in tables[end].nodes and tables[end][name].notna().any()]
    return modes[0] if len(modes) == 1 else None


def _require_family(specs: list[TermSpec], family: str) -> None:
    for spec in (part for whole in specs for part in whole.simple()):
        if family == "binary" and spec.how == "sum":
            raise InputError(f"{spec.place}: sum is for counts. Set family='poisson', or use edges.")
        if family != "binary" and spec.role in ("reciprocity", "asymmetric", "dependence"):
            name = getattr(spec.how, "word", None) or spec.role.replace("reciprocity", "mutual")
            raise InputError(f"{spec.place}: {name} needs binary ties. Leave it out, or `family`.")


def as_shown(network: G) -> G:
    """For a screened graph of steps, the network of waves with its notices. Any other is itself."""
    if network.actors:
        return cast(G, replace(network.actors, notices=network.notices, facts=network.facts))
    return network


def reading_of(network: Graph) -> Reading:
    record = Record(_ATTRIBUTES, list(network.facts))
    if not any(fact.source == _ATTRIBUTES for fact in network.facts):
        table = Columns(retyped(network, record).nodes)
        levelled = [name for name in table.nodes if is_levelled(table, name, TermOptions())]
        _note_kinds(dict.fromkeys(table.nodes, table), levelled, record)
    degrees = sum(wave.degrees for wave in network.panel.values()) if network.panel else network.degrees
    return Reading(tuple(record.facts), f"{network.size}, {count(int(np.sum(degrees == 0)), 'isolate')}.")


def retyped(network: G, record: Record) -> G:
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
        converted = typed(table, columns, table.cells[1:], network.labels.to_numpy(), ReadOptions())
        nodes = nodes.assign(**dict(converted.set_axis(nodes.index).items()))
        kept = {name: order for name, order in network.orders.items() if name not in strange}
        network = replace(network, orders=kept | record.orders)
    if strange or not nodes.columns.equals(network.nodes.columns):
        return replace(network, nodes=nodes)
    return network


def _note_kinds(homes: Mapping[str, Columns], levelled: Collection[str], record: Record) -> None:
    kinds: dict[str, list[str]] = {"numbers": [], "categories": [], "tags": [], "vectors": []}
    for name, table in homes.items():
        if name in levelled:
            kinds["tags" if table.is_tags(name) else "categories"].append(
                f"{name} ({len(table.members(name)):,})"
            )
        else:
            kinds["vectors" if table.is_vector(name) else "numbers"].append(name)
    for kind, names in kinds.items():
        if names and kind == "numbers":
            record.note(kind, listing(names, 20), "categorical")
        elif names:
            record.note(kind, listing(names, 20))


def _require_usable(spec: TermSpec, name: str, table: Columns, options: TermOptions) -> None:
    where = spec.place or spec.role
    if name not in table.nodes:
        raise unknown("column", name, [*table.nodes.columns, *options.groups], where)
    if table[name].isna().all():
        raise InputError(f"{where}: the column '{name}' is empty for these nodes. Name one that they have.")
    if (
        spec.place
        and not spec.categories
        and name not in options.categorical
        and (reason := broken(table, name))
    ):
        raise InputError(f"Column '{name}' cannot be used: {reason}.")


def _handle_missing(
    network: G, gaps: pd.DataFrame, levelled: Collection[str], policy: str, record: Record
) -> G:
    """Apply the ``missing`` policy to the ``gaps``. Columns in ``levelled`` can take "missing" as a level."""
    gaps = gaps.loc[:, gaps.any()]
    if gaps.empty:
        return network

    def tally(part: pd.DataFrame) -> str:
        return listing((f"{name} ({number:,})" for name, number in part.sum().items()), None)

    for name in gaps:
        record.note("missing", tally(gaps[[name]]), "missing")
    if policy == "error":
        raise InputError(
            f"Attributes are missing in {tally(gaps)}, "
            f"for the nodes {listing(gaps.index[gaps.any(axis=1)])}. "
            "Fill them in, or set missing='drop' or missing='level'."
        )
    kept = [name for name in gaps.columns if policy == "level" and name in levelled]
    if kept:
        record.warn("missing_level", f"Missing values count as the level 'missing' in {tally(gaps[kept])}.")
    gaps = gaps.drop(columns=kept)
    lost = gaps.any(axis=1).to_numpy()
    if lost.sum() > network.n_nodes - 2:
        raise InputError(
            f"Hardly any node has all attributes: missing are {tally(gaps)}. List such columns in `exclude`."
        )
    if not lost.any():
        return network
    smaller = network.subset(~lost)
    numeric = [name for name in gaps.columns if name not in levelled]
    advice = []
    if len(numeric) < gaps.shape[1]:
        advice.append("missing='level'")
    if numeric:
        advice.append(f"exclude={numeric}")
    left_out = count(int(lost.sum()), "person-wave" if network.actors else "node")
    record.note("left out", left_out, "missing")
    record.warn(
        "nodes_left_out",
        f"Left out {left_out} and {count(network.n_edges - smaller.n_edges, 'tie')} "
        f"because of missing values in {tally(gaps)}: {listing(gaps.index[lost])}. "
        f"To keep them, set {' and '.join(advice)}.",
    )
    return replace(smaller, whole=replace(network, costly_columns=tuple(gaps.columns)))
