"""From the ties that a source lists, and its node tables, to a network."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data import headers
from torchdyad.data.counts import is_directed, summed
from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.data.record import Fact, Record
from torchdyad.io.cleaning.answers import (
    completion_column,
    nonrespondents,
    warn_of_empty_blocks,
    warn_of_silence,
)
from torchdyad.io.cleaning.loops import origins_and_destinations
from torchdyad.io.cleaning.members import members, two_mode_members
from torchdyad.io.cleaning.pairs import (
    clean_ties,
    covariate,
    decide_direction,
    locate,
    structural_ties,
    weights_of,
    with_absentees_as_structural,
)
from torchdyad.io.covariates import covariate_from, gaps_in, pair_values, warn_if_only_on_ties
from torchdyad.io.nodes import Nodes, in_block
from torchdyad.io.sources import companions, is_path, node_table, ties_from
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, Message, count, has_code, listing
from torchdyad.options import ReadOptions
from torchdyad.support import limits


def node_tables(edges: Any, nodes: Any, settings: ReadOptions) -> list[Table]:
    several = isinstance(nodes, list | tuple) and all(
        is_path(each) or isinstance(each, pd.DataFrame) for each in nodes
    )
    return [
        node_table(each, settings)
        for each in (companions(edges) if nodes is None else nodes if several else [nodes])
    ]


def assembled(edges: Any, listed: Ties, tables: list[Table], settings: ReadOptions, wave: str = "") -> Graph:
    """``listed`` was read from ``edges``. Of a further list with waves, only the rows of ``wave`` count."""
    record = listed.record
    tables = tables or list(listed.tables)
    listed, settings = with_absentees_as_structural(listed, settings)
    _refuse_idle_options(listed, tables, settings)
    people, listed, pairs, second = _nodes_and_pairs(listed, tables, settings)
    frame = people.attributes
    n = len(people.attributes)
    limits.check_nodes(n, people.where)
    known = set(frame.index)

    first_notice = len(record.notices)
    first_fact = len(record.facts)
    ties, unknown, fixed = clean_ties(listed, pairs, n, settings)
    # Counts lose their loops too, so that fact holds for either family.
    on_loops = record.facts[-1:] if has_code(record.notices[first_notice:], "self_loops") else []
    sized = not wave and (listed.weights is not None or len(ties) < (pairs[:, 0] != pairs[:, 1]).sum())
    rows = weights_of(listed, pairs, settings) if sized else None
    if people.integers:
        frame = frame.set_axis(pd.Index(list(map(int, frame.index)), name="id"))
    network = _within_blocks(Graph(frame, ties, blocks=settings.block_column, second=second), record)

    has_two_modes = second is not None and not settings.loops
    further = {}
    for name in settings.covariates:
        given = _in_wave(covariate_from(name, edges, listed, settings, has_two_modes, known), wave)
        is_column = given.pairs is listed.pairs
        further[name] = given, pairs if is_column else _placed(given, network, people, settings.loops)
    gaps = np.concatenate([ties[:0], *(gaps_in(name, *each, network) for name, each in further.items())])
    records = [record, *(table.record for table in tables)]
    hidden = ties[:0]
    if settings.unobserved is not None:
        given = ties_from(settings.unobserved, "unobserved", pair_values(settings, has_two_modes), known)
        given = _in_wave(given, wave)
        hidden = _placed(given, network, people, settings.loops)
        if given.weights is not None:
            hidden = hidden[given.weights != 0]
        records.append(given.record)
    silent = nonrespondents(network, listed, settings, wave)
    if column := completion_column(settings, frame.columns):
        network = replace(network, nodes=frame.drop(columns=column))
    network = without_dyads(network, np.concatenate([unknown, hidden, gaps]), silent, record)

    sizes_differ = bool(rows and second is None and is_directed(rows, summed(rows, n)))
    ties = network.ties
    directed = False
    if second is None:
        ties, directed = decide_direction(network, settings.directed, listed.directed, sizes_differ, record)
    if rows:
        rows = replace(
            rows.unknown_at(gaps, n),
            hidden=np.concatenate([hidden[network.are_dyads(hidden)], network.pairs_of(silent)]),
            undirected=rows.undirected or second is not None,
            binary=_said_of_binary_ties(record.notices[first_notice:], record.facts[first_fact:], on_loops),
        )
    network = replace(network, ties=ties, directed=directed, rows=rows)
    covariates = {name: _covariate(name, *each, network, sizes_differ) for name, each in further.items()}
    records += [given.record for given, _ in further.values()]
    network = replace(network, dyadic=covariates, structural=structural_ties(network, fixed))

    warn_of_silence(network, record)
    if not wave:
        network = _isolates(network, settings, record)
        warn_of_empty_blocks(network, record)
    return _with_records(network, records)


def _said_of_binary_ties(notices: list[Message], facts: list[Fact], on_loops: list[Fact]) -> list[str]:
    """The codes of the notices, and the values of the facts, that do not hold if the ties are counts."""
    codes = {notice.code for notice in notices} - {"self_loops", "across_blocks"}
    values = [fact.value for fact in facts if fact not in on_loops and fact.options != ("blocks",)]
    return [*sorted(codes), *values]


def _with_records(network: Graph, records: list[Record]) -> Graph:
    """With all that was noted while reading. The first record is that of the ties."""
    return replace(
        network,
        notices=tuple(dict.fromkeys(notice for each in records for notice in each.notices)),
        facts=tuple(fact for each in records for fact in each.facts),
        orders={name: order for each in (records[0], *records[:0:-1]) for name, order in each.orders.items()},
    )


def _nodes_and_pairs(
    listed: Ties, tables: list[Table], settings: ReadOptions
) -> tuple[Nodes, Ties, np.ndarray, np.ndarray | None]:
    """The nodes; the rows that count, and their (m, 2) pairs as positions; and any second mode."""
    if settings.two_mode or (settings.two_mode is None and listed.second is not None):
        for option in ("directed", "loops"):
            if getattr(settings, option):
                raise InputError(
                    f"Ties between two modes have no direction and no loops. Leave out `{option}`."
                )
        people, pairs, second = two_mode_members(listed, tables, settings)
        why = "asked" if settings.two_mode else "the source says"
        listed.record.note("modes", f"two, as {why}", "two_mode")
        return people, listed, pairs, second
    if listed.second is not None and len(set(listed.ids)) < len(listed.ids):
        raise InputError(
            f"{listed.where} has two modes with the same ids, so they cannot be one. Leave out `two_mode`."
        )
    people, listed, pairs = members(listed, tables, settings)
    if not settings.loops:
        return people, listed, pairs, None
    people, pairs, second = origins_and_destinations(people, listed, pairs)
    return people, listed, pairs, second


def _within_blocks(network: Graph, record: Record) -> Graph:
    """Without the ties across blocks."""
    inside = network.are_dyads(network.ties)
    if inside.all():
        return network
    across = count(int((~inside).sum()), "tie")
    record.note("left out", f"{across} across blocks", "blocks")
    record.warn(
        "across_blocks",
        f"Left out {across} across blocks, as only pairs within a '{network.blocks}' are dyads.",
    )
    return replace(network, ties=network.ties[inside])


def _placed(given: Ties, network: Graph, people: Nodes, with_loops: bool) -> np.ndarray:
    """(m, 2) the pairs of a further source, as positions among the network's nodes."""
    ids = people.attributes.index
    if given.blocks is not None and not pd.Index(given.ids).isin(ids).all():
        return network.pair_positions(in_block(given.blocks[:, None], given.ids[given.pairs]), given.where)
    if with_loops:
        origins = ids[: len(ids) // 2]
        return locate(given, origins, people.where)[given.pairs] + [0, len(origins)]
    if network.second is None:
        return locate(given, ids, people.where)[given.pairs]
    if given.bare and given.second is not None and np.array_equal(given.second, network.second):
        return given.pairs
    return replace(network, blocks=None).pair_positions(given.ids[given.pairs], given.where)


def _covariate(
    name: str, given: Ties, pairs: np.ndarray, network: Graph, sizes_differ: bool
) -> sparse.csr_array:
    """As a matrix. Where every tie is returned, their sizes may still have a direction, and so may it."""
    if given.only_ties:
        warn_if_only_on_ties(name, given, pairs, network)
    try:
        return covariate(given, pairs, network, network.directed)
    except InputError:
        if network.directed or not sizes_differ:
            raise
        return covariate(given, pairs, network, True)


def _refuse_idle_options(listed: Ties, tables: list[Table], settings: ReadOptions) -> None:
    """An option that names what the source does not have would otherwise be ignored."""
    if settings.relation and not listed.record.has("relation"):
        raise InputError(
            f"{listed.where} has no relation '{settings.relation}' to choose. Leave out `relation`."
        )
    # The usual names do no harm: a matrix's cells are its weights, and its labels are ids.
    is_named = isinstance(settings.weight, str) and headers.meaning(settings.weight) not in headers.WEIGHTS
    if is_named and not listed.record.has("weight"):
        raise InputError(f"{listed.where} has no column '{settings.weight}' of weights. Leave out `weight`.")
    has_id = bool(tables) or listed.attributes is not None or settings.id in listed.columns
    if settings.id not in (None, "id") and not has_id:
        raise InputError("`id` names a column of the node table, and there is none. Give one as `nodes`.")


def _in_wave(ties: Ties, wave: str) -> Ties:
    return ties if ties.waves is None else ties.among(ties.waves == wave)


def _isolates(network: Graph, options: ReadOptions, record: Record) -> Graph:
    """Leave them out if asked. Otherwise say so if there are more than chance explains."""
    n = network.n_nodes
    alone = network.degrees == 0
    if options.drop_isolates and alone.any():
        record.note("left out", count(int(alone.sum()), "isolate"), "drop_isolates")
        record.warn(
            "isolates_left_out",
            f"Left out {count(int(alone.sum()), 'isolate')}: {listing(network.ids[alone])}.",
        )
        return network.without_isolates(alone)
    alone &= np.bincount(network.unobserved.ravel(), minlength=n) < network.partners
    expected = np.exp(-network.partners * (network.n_edges / max(network.n_dyads, 1))).sum()
    if network.n_edges and alone.sum() >= max(3, n / 10, 2.5 * expected):
        record.warn(
            "many_isolates",
            f"{int(alone.sum()):,} of {count(n, 'node')} are isolates, with no tie: "
            f"{listing(network.ids[alone])}. They count as having chosen so. If they never took part, that "
            "gives false effects: set drop_isolates=True, or list them in `nonrespondents`.",
        )
    return network


def without_dyads(network: Graph, pairs: np.ndarray, nonrespondents: np.ndarray, record: Record) -> Graph:
    """The network with these pairs, and all pairs of these nodes, marked unobserved."""
    n = network.n_nodes
    size = len(pairs) + int(network.partners[nonrespondents].sum())
    limits.check(size, limits.UNOBSERVED_DYADS, "Unobserved dyads", "Leave those nodes out.")
    limits.afford(80 * size, "The list of unobserved dyads")
    if len(nonrespondents):
        pairs = np.concatenate([pairs, network.pairs_of(nonrespondents)])
    keys = distinct_keys(pair_keys(pairs[network.are_dyads(pairs)], n))
    if not len(keys):
        return network
    lost = np.isin(pair_keys(network.ties, n), keys)
    if len(keys) == network.n_dyads:
        raise InputError(
            "Every dyad is unobserved in at least one direction. Check `missing_values` and `unobserved`; if "
            "blank cells mean no tie, fill them with 0."
        )
    notice = f"Left {count(len(keys), 'unobserved dyad')} out of the likelihood"
    notice += f", with the {count(int(lost.sum()), 'tie')} reported in them." if lost.any() else "."
    record.note("left out", count(len(keys), "unobserved dyad"), "unobserved", "nonrespondents")
    record.warn("unobserved", notice)
    return replace(network, ties=network.ties[~lost], unobserved=key_pairs(keys, n))
