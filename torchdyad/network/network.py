"""``Network`` and ``read_network``: the way in for every kind of data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.messages import InputError, announce, count, listing
from torchdyad.network.cleaning import clean_ties, covariate, locate, settle_direction
from torchdyad.network.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.network.labels import level_order
from torchdyad.network.nodes import Nodes, possible_ids, read_nodes, typed
from torchdyad.network.record import Reading, Record
from torchdyad.network.screening import reading_of
from torchdyad.network.sources import companions, is_path, node_table, ties_from
from torchdyad.network.tables import frame_table
from torchdyad.network.ties import Ties
from torchdyad.network.weights import PairValues
from torchdyad.options import ReadOptions, from_keywords


class Network(Graph):
    """Nodes with attributes, and the ties among them. ``read_network`` makes one from any source.

    Attributes:
        nodes: The attributes, indexed by id.
        edges: The ties by id.
        directed: Whether ties have a direction.
        notices: What was dropped or assumed on reading.
    """

    @property
    def reading(self) -> Reading:
        """How the input was read, with the options that say otherwise. Print it."""
        return reading_of(self)

    @staticmethod
    def from_pandas(
        edges: pd.DataFrame, nodes: pd.DataFrame | None = None, directed: bool | None = None, **options: Any
    ) -> "Network":
        """``read_network`` for an edge list with the columns source and target, and a node table with id."""
        return read_network(edges, nodes, directed=directed, **options)


def read_network(edges: Any, nodes: Any = None, **options: Any) -> Network:
    """Read a network from files or Python objects.

    Args:
        edges: An edge list, an adjacency matrix or a whole graph: a path, a DataFrame, a NumPy, SciPy or
            torch array, or a networkx, igraph or PyTorch Geometric graph.
        nodes: The node attributes: a path, a DataFrame, or a mapping from id to tags or attributes. A list of
            paths or DataFrames is joined by id.
        **options: The fields of ``torchdyad.options.ReadOptions``, such as ``directed=False``.

    Example:
        >>> network = read_network("friendship.csv", nodes="nodes.csv")
    """
    settings = from_keywords(ReadOptions, options)
    try:
        network = _read(edges, nodes, settings)
    except MemoryError as error:
        name = edges if is_path(edges) else "The network"
        raise InputError(f"{name} is too large for the memory that is free. {limits.FEWER}") from error
    announce(network.notices)
    return network


def _read(edges: Any, nodes: Any, settings: ReadOptions) -> Network:
    several = isinstance(nodes, list | tuple) and all(
        is_path(each) or isinstance(each, pd.DataFrame) for each in nodes
    )
    tables = [
        node_table(each, settings)
        for each in (companions(edges) if nodes is None else nodes if several else [nodes])
    ]
    listed = ties_from(edges, "edges", settings, set().union(*map(possible_ids, tables)))
    record = listed.record
    if settings.relation and not record.has("relation"):
        raise InputError(
            f"{listed.where} has no relation '{settings.relation}' to choose. Leave out `relation`."
        )
    if listed.second is not None:
        raise InputError(
            f"{listed.where} is a two-mode network, with {int((~listed.second).sum()):,} nodes of one kind "
            f"and {int(listed.second.sum()):,} of another. The model is for one mode."
        )
    found = [read_nodes(table, settings, listed) for table in tables]
    if not found or listed.attributes is not None:
        found.append(_own_nodes(listed, settings))
    people = _joined(found)
    ids, n = people.attributes.index, len(people.attributes)
    limits.check_nodes(n, people.where)
    records = [record, *(table.record for table in tables)]

    ties, unknown = clean_ties(listed, locate(listed, ids, people.where)[listed.pairs], n, settings)
    frame = people.attributes
    network = Network(
        frame.set_axis(pd.Index(list(map(int, ids)), name="id")) if people.integers else frame, ties
    )

    others = PairValues(encoding=settings.encoding, decimal=settings.decimal)
    if settings.unobserved is not None:
        given = ties_from(settings.unobserved, "unobserved", others, set(ids))
        pairs = locate(given, ids, people.where)[given.pairs]
        unknown = np.concatenate([unknown, pairs if given.weights is None else pairs[given.weights != 0]])
        records.append(given.record)
    silent = (
        network.positions(settings.nonrespondents, "nonrespondents")
        if settings.nonrespondents
        else ties[:0, 0]
    )
    network = _without(network, unknown, silent, record)
    ties, directed = settle_direction(network.ties, n, settings.directed, listed.directed, record)

    covariates = {}
    for name, source in settings.dyadic.items():
        given = ties_from(source, f"dyadic '{name}'", others, set(ids))
        covariates[name] = covariate(given, ids, people.where, directed)
        records.append(given.record)
    network = _isolates(replace(network, ties=ties, directed=directed, dyadic=covariates), settings, record)
    return replace(
        network,
        notices=tuple(dict.fromkeys(notice for each in records for notice in each.notices)),
        facts=tuple(fact for each in records for fact in each.facts),
    )


def _isolates(network: Network, options: ReadOptions, record: Record) -> Network:
    """Leave them out if asked. Otherwise say so if there are more than chance explains."""
    n, alone = network.n_nodes, network.degrees == 0
    if options.drop_isolates and alone.any():
        record.note("left out", count(int(alone.sum()), "isolate"), "drop_isolates")
        record.warn(f"Left out {count(int(alone.sum()), 'isolate')}: {listing(network.ids[alone])}.")
        return network.subset(~alone)
    alone &= np.bincount(network.unobserved.ravel(), minlength=n) < n - 1
    if network.n_edges and alone.sum() >= max(3, n / 10, 2.5 * n * np.exp(-2 * network.n_edges / n)):
        record.warn(
            f"{int(alone.sum()):,} of {count(n, 'node')} are isolates, with no tie: "
            f"{listing(network.ids[alone])}. They count as having chosen so. If they never took part, that "
            "gives false effects: set drop_isolates=True, or list them in `nonrespondents`."
        )
    return network


def read_attributes(nodes: Any) -> pd.DataFrame:
    """A node table on its own, typed as ``read_network`` would, and indexed by id."""
    options = ReadOptions()
    found = read_nodes(node_table(nodes, options), options)
    return found.attributes.rename(index=int) if found.integers else found.attributes


def _own_nodes(ties: Ties, options: ReadOptions) -> Nodes:
    """The nodes that the source of ties knows, with any attributes that it holds."""
    if ties.attributes is None:
        ids = ties.ids if ties.matrix or ties.bare else level_order(ties.ids)
        return Nodes(ties.record, pd.DataFrame(index=pd.Index(ids, dtype=object, name="id")), ties.integers)
    table = frame_table(ties.attributes, ties.record)
    columns = {name: k for k, name in enumerate(table.names)}
    return Nodes(ties.record, typed(table, columns, table.cells[1:], ties.ids, options), ties.integers)


def _joined(sources: list[Nodes]) -> Nodes:
    """The nodes of the first source, with the further attributes of the others."""
    first, frame = sources[0], sources[0].attributes
    for other in sources[1:]:
        both = [name for name in other.attributes.columns if name in frame.columns]
        if both:
            first.record.warn(
                f"Both sources have {listing(map(repr, both))}; the values are those of {first.where}."
            )
        frame = frame.join(other.attributes.drop(columns=both))
    return replace(first, attributes=frame)


def _without(network: Network, pairs: np.ndarray, nonrespondents: np.ndarray, record: Record) -> Network:
    """The network with these pairs, and all pairs of these nodes, marked unobserved."""
    n = network.n_nodes
    limits.check(
        len(pairs) + len(nonrespondents) * n,
        limits.UNOBSERVED_DYADS,
        "Unobserved dyads",
        "Leave those nodes out.",
    )
    limits.afford(80 * len(nonrespondents) * n, "The list of unobserved dyads")
    silent = np.stack([np.repeat(nonrespondents, n), np.tile(np.arange(n), len(nonrespondents))], axis=1)
    pairs = np.concatenate([pairs, silent])
    keys = distinct_keys(pair_keys(pairs[pairs[:, 0] != pairs[:, 1]], n))
    if not len(keys):
        return network
    lost = np.isin(pair_keys(network.ties, n), keys)
    if len(keys) == n * (n - 1) // 2:
        raise InputError(
            "Every dyad is unobserved in at least one direction. For a triangular matrix, "
            "fill the other half with 0 and set directed=False."
        )
    notice = f"Left {count(len(keys), 'unobserved dyad')} out of the likelihood"
    notice += f", with the {count(int(lost.sum()), 'tie')} reported in them." if lost.any() else "."
    record.note("left out", count(len(keys), "unobserved dyad"), "unobserved", "nonrespondents")
    record.warn(notice)
    return replace(network, ties=network.ties[~lost], unobserved=key_pairs(keys, n))
