"""The terms that the keywords make, with the default candidates for each role that is not named."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.data.record import Record
from torchdyad.formula.dependent import USUAL_DECAY
from torchdyad.formula.ergm import Formula
from torchdyad.formula.specification import TermSpec, from_name, split
from torchdyad.formula.warnings import unusable
from torchdyad.messages import InputError, count, listing
from torchdyad.options import TermOptions


def is_levelled(table: Columns, name: str, options: TermOptions) -> bool:
    if not table.is_number(name):
        return not table.is_vector(name)
    return name in options.categorical or (table[name][:100].nunique() <= 2 and table[name].nunique() == 2)


def by_keywords(
    network: Graph, tables: dict[int | None, Columns], options: TermOptions, record: Record
) -> list[TermSpec]:
    """The candidates that the keywords name, and the defaults of the roles that they leave unset."""
    _require_roles(network, options)
    roles = ["homophily", *network.roles]
    given = {role: getattr(options, role) for role in roles}
    if network.blocks is not None:
        given["block"] = options.block_terms
    defaults = {}
    # Naming the terms of the nodes leaves none to the blocks by default.
    if any(given[role] is None for role in roles):
        defaults = _defaults(network, tables, options, record)
    if options.fixed_effects:
        # They leave nothing to the attributes of one node, or of a block.
        defaults = {"homophily": defaults.get("homophily", [])}
    if options.exclude:
        record.note("left out", listing(options.exclude, 20), "exclude")

    specs = [TermSpec("edges")]
    if network.directed and options.reciprocity and options.family == "binary":
        specs.insert(0, TermSpec("reciprocity"))
    for role, subjects in given.items():
        if subjects is None:
            specs += [TermSpec(role, name) for name in defaults.get(role, ())]
        else:
            specs += _named(role, subjects)
    specs += _named("affinity", options.affinity or ())
    specs += [TermSpec("dyadic", name) for name in network.dyadic]
    specs += [
        TermSpec("difference", name, categories=False, place="difference") for name in options.difference
    ]
    columns = list(network.nodes.columns)
    specs += [_mixing(name, columns) for name in options.mixing]
    if isinstance(options.products, list):
        specs += [
            _product(name, given | {"affinity": options.affinity}, columns) for name in options.products
        ]
    return specs


def _require_roles(network: Graph, options: TermOptions) -> None:
    """Refuse keywords for effects that this network cannot have."""
    kind = "directed" if network.directed else "undirected"
    if network.two_mode:
        kind = "two-mode"
    for role in ("sender", "receiver", "activity"):
        if role not in network.roles and getattr(options, role):
            instead = " and ".join(f"`{each}`" for each in network.roles)
            raise InputError(f"The network is {kind}, so it has no {role} effects. Use {instead}.")
    if options.block_terms and network.blocks is None:
        raise InputError("`block_terms` needs a network that was read with `blocks`.")


def _named(role: str, subjects: Iterable[str]) -> list[TermSpec]:
    """For a list of columns, or a mapping from each to its similarity or effect."""
    hows = subjects if isinstance(subjects, Mapping) else {}
    return [TermSpec(role, name, hows.get(name), place=role) for name in subjects]


def _mixing(name: str, columns: list[str]) -> TermSpec:
    first, *other = [name] if name in columns else split(name, ":")
    return TermSpec("mixing", first, other=":".join(other) or None, categories=True, place="mixing")


def _product(name: str, roles: dict[str, Any], columns: list[str]) -> TermSpec:
    spec = from_name(name, roles, columns, "products")
    if not spec.factors:
        raise InputError(
            f"products: '{name}' is one term. Join two with a colon, as in 'reciprocity:{name}'."
        )
    return spec


def dependent_candidates(network: Graph, options: TermOptions) -> list[TermSpec]:
    """Those that `closure` and `dependence` add to the keywords' terms, or to a formula's."""
    given = list(options.dependence)
    specs = []
    if options.closure is not False:
        if network.two_mode:
            raise InputError(
                "Two modes have no triangles, so `closure` has no meaning. For pairs of sources that share "
                "targets, set dependence=['gwb1dsp(0.5, fixed=TRUE)']."
            )
        given.insert(0, f"gwesp({USUAL_DECAY if options.closure is True else options.closure}, fixed=TRUE)")
    for each in given:
        if isinstance(each, str):
            parsed = Formula.of(each, network.directed, network.two_mode).specs
            specs += [replace(spec, place=f"{spec.place} of `dependence`") for spec in parsed]
        else:
            specs.append(TermSpec("dependence", how=each, place="dependence"))
    return specs


def _defaults(
    network: Graph, tables: dict[int | None, Columns], options: TermOptions, record: Record
) -> dict[str, list[str]]:
    """For each role, the columns that it gets unless it is named."""
    others = {*itertools.chain(*options.groups.values()), *options.exclude, *options.groups, network.blocks}
    by_mode: dict[int, list[str]] = {}
    for end in range(1 + network.two_mode):
        table = tables[end]
        names = [
            name
            for name in table.nodes
            if name not in others and not (network.two_mode and table[name].isna().all())
        ]
        reasons = {
            name: None if name in options.categorical else unusable(table, name, network) for name in names
        }
        reasons |= _costly(table, [name for name in names if not reasons[name]], options)
        for name, reason in reasons.items():
            if reason:
                record.note("left out", name)
                record.warn("unusable_column", f"Column '{name}' gives no default terms: {reason}.", [name])
        groups = [
            name
            for name, members in options.groups.items()
            if table.nodes.filter(members).notna().any().all()
        ]
        by_mode[end] = [name for name in names if not reasons[name]] + groups
    shared = [name for name in by_mode[0] if name in by_mode.get(1, by_mode[0])]
    wholes = [
        name
        for name in shared
        if network.blocks
        and name in network.nodes
        and network.nodes[name].groupby(network.block_codes).nunique().max() == 1
    ]
    by_role = {
        "homophily": shared,
        "activity": shared,
        "sender": by_mode[0],
        "receiver": by_mode.get(1, by_mode[0]),
    }
    return {role: [name for name in names if name not in wholes] for role, names in by_role.items()} | {
        "block": wholes
    }


def _costly(table: Columns, names: list[str], options: TermOptions) -> dict[str, str]:
    """The default columns to do without, the emptiest first, so that most nodes stay."""
    names = [name for name in names if options.missing == "drop" or not is_levelled(table, name, options)]
    gaps = table.nodes[names].isna()
    losses = {}
    while options.missing != "error" and gaps.any(axis=1).sum() > len(gaps) / 2:
        name = gaps.sum().idxmax()
        kept = "set missing='level'" if is_levelled(table, name, options) else "name it in `homophily`"
        losses[name] = (
            f"it is missing for {int(gaps.pop(name).sum()):,} of {count(len(gaps), 'node')}, and with it "
            f"most nodes would be left out. To use it all the same, {kept}"
        )
    return losses
