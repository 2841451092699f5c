"""From the ties that a source lists, and its node tables, to a network."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.counts import is_directed, summed
from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.data.record import Record
from torchdyad.io.cleaning.answers import (
    completion_column,
    nonrespondents,
    warn_of_empty_blocks,
    warn_of_silence,
)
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
from torchdyad.io.covariates import covariate_from, pair_values
from torchdyad.io.nodes import in_block
from torchdyad.io.sources import companions, is_path, node_table, ties_from
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, has_code, listing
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
    record, second, tables = listed.record, None, tables or list(listed.tables)
    listed, settings = with_absentees_as_structural(listed, settings)
    _refuse_idle_options(listed, tables, settings)
    if settings.two_mode or (settings.two_mode is None and listed.second is not None):
        if settings.directed:
            raise InputError("Ties between two modes have no direction. Leave out `directed`.")
        people, pairs, second = two_mode_members(listed, tables, settings)
        record.note("modes", f"two, as {'asked' if settings.two_mode else 'the source says'}", "two_mode")
    elif listed.second is not None and len(set(listed.ids)) < len(listed.ids):
        raise InputError(
            f"{listed.where} has two modes with the same ids, so they cannot be one. Leave out `two_mode`."
        )
    else:
        people, listed, pairs = members(listed, tables, settings)
    ids, n = people.attributes.index, len(people.attributes)
    limits.check_nodes(n, people.where)
    records = [record, *(table.record for table in tables)]

    first_notice, first_fact = len(record.notices), len(record.facts)
    ties, unknown, fixed = clean_ties(listed, pairs, n, settings)
    # Counts lose their loops too, so that fact holds for either family.
    on_loops = record.facts[-1:] if has_code(record.notices[first_notice:], "self_loops") else []
    sized = not wave and (listed.weights is not None or len(ties) < (pairs[:, 0] != pairs[:, 1]).sum())
    rows, hidden = weights_of(listed, pairs, settings) if sized else None, ties[:0]
    frame = people.attributes
    frame = frame.set_axis(pd.Index(list(map(int, ids)), name="id")) if people.integers else frame
    network = Graph(frame, ties, blocks=settings.blocks, second=second)
    if not (inside := network.are_dyads(ties)).all():
        across = count(int((~inside).sum()), "tie")
        record.note("left out", f"{across} across blocks", "blocks")
        record.warn(
            "across_blocks",
            f"Left out {across} across blocks, as only pairs within a '{settings.blocks}' are dyads.",
        )
        network = replace(network, ties=ties[inside])

    def placed(given: Ties) -> np.ndarray:
        if given.blocks is not None and not pd.Index(given.ids).isin(ids).all():
            return network.pair_positions(
                in_block(given.blocks[:, None], given.ids[given.pairs]), given.where
            )
        if second is None:
            return locate(given, ids, people.where)[given.pairs]
        if given.bare and given.second is not None and np.array_equal(given.second, second):
            return given.pairs
        return replace(network, blocks=None).pair_positions(given.ids[given.pairs], given.where)

    if settings.unobserved is not None:
        given = ties_from(
            settings.unobserved, "unobserved", pair_values(settings, second is not None), set(ids)
        )
        pairs = placed(given := _in_wave(given, wave))
        hidden = pairs if given.weights is None else pairs[given.weights != 0]
        records.append(given.record)
    silent = nonrespondents(network, listed, settings, wave)
    if column := completion_column(settings, frame.columns):
        network = replace(network, nodes=frame.drop(columns=column))
    network = without_dyads(network, np.concatenate([unknown, hidden]), silent, record)
    ties, directed = network.ties, False
    if second is None:
        ties, directed = decide_direction(ties, n, settings.directed, listed.directed, record)
    if rows:
        codes = {notice.code for notice in record.notices[first_notice:]} - {"self_loops", "across_blocks"}
        facts = [fact for fact in record.facts[first_fact:] if fact not in on_loops]
        rows = replace(
            rows,
            hidden=np.concatenate([hidden[network.are_dyads(hidden)], network.pairs_of(silent)]),
            undirected=rows.undirected or second is not None,
            binary=[*sorted(codes), *(fact.value for fact in facts if fact.options != ("blocks",))],
        )

    covariates = {}
    for name in settings.covariates:
        given = covariate_from(name, edges, listed, settings, second is not None, set(ids))
        given = _in_wave(given, wave)
        try:
            covariates[name] = covariate(given, placed(given), network, directed)
        except InputError:
            # Where every tie is returned, their sizes may still have a direction.
            if directed or not (rows and is_directed(rows, summed(rows, n))):
                raise
            covariates[name] = covariate(given, placed(given), network, True)
        records.append(given.record)
    network = replace(network, ties=ties, directed=directed, dyadic=covariates, rows=rows)
    network = replace(network, structural=structural_ties(network, fixed))
    warn_of_silence(network, record)
    if not wave:
        network = _isolates(network, settings, record)
        warn_of_empty_blocks(network, record)
    return replace(
        network,
        notices=tuple(dict.fromkeys(notice for each in records for notice in each.notices)),
        facts=tuple(fact for each in records for fact in each.facts),
        orders={name: order for each in (record, *records[:0:-1]) for name, order in each.orders.items()},
    )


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
    n, alone = network.n_nodes, network.degrees == 0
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
    pairs = np.concatenate([pairs, network.pairs_of(nonrespondents)]) if len(nonrespondents) else pairs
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
