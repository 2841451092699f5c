"""``Network`` and ``read_network``: the way in for every kind of data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.messages import InputError, announce, count, listing
from torchdyad.network.cleaning import clean_ties, covariate, locate, settle_direction
from torchdyad.network.graph import Graph, key_pairs, pair_keys
from torchdyad.network.labels import level_order
from torchdyad.network.nodes import Nodes, possible_ids, read_nodes
from torchdyad.network.sources import node_table, ties_from
from torchdyad.network.tables import frame_table
from torchdyad.network.ties import Ties
from torchdyad.network.values import attribute
from torchdyad.options import ReadOptions, from_keywords


class Network(Graph):
    """Nodes with attributes, and the ties among them. ``read_network`` makes one from any source.

    Attributes:
        nodes: The attributes, indexed by id.
        edges: The ties by id.
        directed: Whether ties have a direction.
        notices: What was dropped or assumed on reading.
    """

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
        nodes: The node attributes: a path, a DataFrame, or a mapping from id to tags or attributes.
        **options: The fields of ``torchdyad.options.ReadOptions``, such as ``directed=False``.

    Example:
        >>> network = read_network("friendship.csv", nodes="nodes.csv")
    """
    settings = from_keywords(ReadOptions, options)
    table = None if nodes is None else node_table(nodes, settings)
    listed = ties_from(edges, "edges", settings, set() if table is None else possible_ids(table))
    people = _own_nodes(listed, settings)
    if table is not None:
        people = _joined(read_nodes(table, settings, set(listed.ids)), people)
    ids, n = people.attributes.index, len(people.attributes)
    limits.check(n, limits.NODES, f"{people.where}, nodes", "Fit a part of the network.")

    ties, unknown, cleaned = clean_ties(listed, locate(listed, ids, people.where), n, settings)
    notices = [*listed.notices, *people.notices, *cleaned]
    frame = (
        people.attributes.set_axis(pd.Index([int(name) for name in ids], name="id"))
        if people.integers
        else people.attributes
    )
    network = Network(frame, ties)

    others = ReadOptions(encoding=settings.encoding, decimal=settings.decimal)
    if settings.unobserved is not None:
        given = ties_from(settings.unobserved, "unobserved", others, set(ids))
        pairs = locate(given, ids, people.where)
        unknown = np.concatenate([unknown, pairs if given.weights is None else pairs[given.weights != 0]])
        notices += given.notices
    network, hidden = _without(network, unknown, network.positions(settings.nonrespondents, "nonrespondents"))
    ties, directed, direction = settle_direction(network.ties, n, settings.directed, listed.directed)
    notices += hidden + direction

    covariates = {}
    for name, source in settings.dyadic.items():
        given = ties_from(source, f"dyadic '{name}'", others, set(ids))
        covariates[name] = covariate(given, locate(given, ids, people.where), ids, directed)
        notices += given.notices
    network = replace(network, ties=ties, directed=directed, dyadic=covariates)
    tied = np.isin(np.arange(n), ties)
    if settings.drop_isolates and not tied.all():
        notices.append(f"Left out {count(int((~tied).sum()), 'isolate')}: {listing(ids[~tied])}.")
        network = network.subset(tied)
    announce(notices)
    return replace(network, notices=tuple(notices))


def read_attributes(nodes: Any) -> pd.DataFrame:
    """A node table on its own, typed as ``read_network`` would, and indexed by id."""
    options = ReadOptions()
    found = read_nodes(node_table(nodes, options), options)
    return found.attributes.rename(index=int) if found.integers else found.attributes


def _own_nodes(ties: Ties, options: ReadOptions) -> Nodes:
    """The nodes that the source of ties knows, with any attributes that it holds."""
    if ties.attributes is None:
        ids = ties.ids if ties.matrix else level_order(ties.ids)
        return Nodes(
            ties.where, pd.DataFrame(index=pd.Index(ids, dtype=object, name="id")), ties.integers, []
        )
    index, cells = pd.Index(ties.ids, dtype=object, name="id"), frame_table(ties.attributes, ties.where).cells
    columns = {str(column[0]): attribute(column[1:], options.decimal) for column in cells.T}
    frame = pd.DataFrame(
        {name: pd.Series(values, index, values.dtype) for name, values in columns.items()}, index
    )
    return Nodes(ties.where, frame, ties.integers, [])


def _joined(table: Nodes, graph: Nodes) -> Nodes:
    """The node table, with the further attributes of a graph's nodes."""
    both = [name for name in graph.attributes.columns if name in table.attributes.columns]
    notices = (
        [f"Both sources have {listing(map(repr, both))}; the values are those of {table.where}."]
        if both
        else []
    )
    return replace(
        table,
        attributes=table.attributes.join(graph.attributes.drop(columns=both)),
        notices=table.notices + notices,
    )


def _without(network: Network, pairs: np.ndarray, nonrespondents: np.ndarray) -> tuple[Network, list[str]]:
    """The network with these pairs, and all pairs of these nodes, marked unobserved."""
    n = network.n_nodes
    limits.check(
        len(pairs) + len(nonrespondents) * n,
        limits.UNOBSERVED_DYADS,
        "Unobserved dyads",
        "Leave those nodes out.",
    )
    silent = np.stack([np.repeat(nonrespondents, n), np.tile(np.arange(n), len(nonrespondents))], axis=1)
    pairs = np.concatenate([pairs, silent])
    keys = np.unique(pair_keys(pairs[pairs[:, 0] != pairs[:, 1]], n))
    if not len(keys):
        return network, []
    lost = np.isin(pair_keys(network.ties, n), keys)
    if len(keys) == n * (n - 1) // 2:
        raise InputError(
            "Every dyad is unobserved in at least one direction. For a triangular matrix, "
            "fill the other half with 0 and set directed=False."
        )
    notice = f"Left {count(len(keys), 'unobserved dyad')} out of the likelihood"
    notice += f", with the {count(int(lost.sum()), 'tie')} reported in them." if lost.any() else "."
    return replace(network, ties=network.ties[~lost], unobserved=key_pairs(keys, n)), [notice]
