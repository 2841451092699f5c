"""Whole graphs: those that a file lists, and the objects of networkx, igraph and PyTorch Geometric."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.data.labels import all_integers, id_labels, label, level_order
from torchdyad.data.record import Record
from torchdyad.io.cleaning.weights import weighed
from torchdyad.io.tables import records_frame
from torchdyad.io.ties import Ties, numbered
from torchdyad.messages import InputError, listing, unknown
from torchdyad.options import ReadOptions
from torchdyad.support import limits


@dataclass
class Listing:
    """Nodes and edges with their attributes, gathered one at a time.

    Attributes:
        directed: Whether a graph without edges is.
        columns: Further node attributes, each for all nodes in order.
        second: As in ``Ties``.
    """

    record: Record
    directed: bool
    places: dict[Any, int] = field(default_factory=dict)
    declared: set[Any] = field(default_factory=set)
    nodes: list[dict[str, Any]] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)
    directions: list[bool] = field(default_factory=list)
    values: list[dict[str, Any]] = field(default_factory=list)
    columns: list[pd.Series] = field(default_factory=list)
    second: np.ndarray | None = None

    def _place(self, key: Any) -> int:
        if (place := self.places.setdefault(key, len(self.places))) == len(self.nodes):
            self.nodes.append({})
        return place

    def add_node(self, key: Any, values: Mapping[str, Any], again: bool = False) -> None:
        if key in self.declared and not again:
            raise InputError(
                f"{self.record.where}: the node '{key}' stands twice. Give each node its own id."
            )
        self.declared.add(key)
        self.nodes[self._place(key)].update(values)

    def add_edge(self, source: Any, target: Any, directed: bool, values: dict[str, Any]) -> None:
        self.ends += self._place(source), self._place(target)
        self.directions.append(directed)
        self.values.append(values)

    def set_default(self, name: str, value: Any, nodes: bool, edges: bool) -> None:
        for each in (self.nodes if nodes else []) + (self.values if edges else []):
            each.setdefault(name, value)

    def require_declared(self) -> None:
        if strangers := [key for key in self.places if key not in self.declared]:
            raise InputError(
                f"{self.record.where}: edges end at {listing(map(repr, strangers))}, but no node has that "
                "id. Add the nodes, or correct the ids."
            )

    def ties(self, options: ReadOptions, known: Set[str], generated_keys: bool = True) -> Ties:
        """``generated_keys`` says that the keys may be mere numbering, with the real ids in an attribute."""
        where = self.record.where
        keys = list(self.places)
        attributes = pd.concat([records_frame(self.nodes, where), *self.columns], axis=1)
        on_edges = {name: cells.to_numpy() for name, cells in records_frame(self.values, where).items()}
        # A weight of 1 is usually left out.
        if "weight" in on_edges:
            on_edges["weight"] = np.fromiter((each.get("weight", 1) for each in self.values), object)
        ids = _ids(keys, attributes, options, known, self.record) if generated_keys else keys
        pairs = np.array(self.ends, np.int64).reshape(-1, 2)
        ties = _graph_ties(self.record, ids, pairs, attributes, self.second)
        ties.integers &= not generated_keys
        ties, rows = weighed(ties, on_edges, options)
        return ties.oriented(np.array(self.directions, bool)[rows], self.directed)


def own_ties(network: Graph, record: Record, options: ReadOptions) -> Ties:
    """A network that has been read before, as one wave or block among several."""
    held = {
        "waves": network.panel,
        "covariates of pairs": network.dyadic,
        "structural ties": network.structural is not None,
    }
    for what in (what for what, part in held.items() if part):
        raise InputError(f"{record.where} is a Network with {what}, which would be lost. Give its files.")
    if network.blocks and network.blocks != options.blocks:
        raise InputError(f"{record.where} is a Network with blocks. Set blocks={network.blocks!r}.")
    record.note("format", "a Network")
    attributes = network.nodes.reset_index(drop=True)
    for name, cells in attributes.items():
        levels = set(cells.dropna())
        if cells.dtype == object and all(isinstance(level, str) for level in levels):
            order = [*network.orders.get(str(name), ()), *level_order(levels)]
            attributes[name] = pd.Categorical(cells, list(dict.fromkeys(order)))
    ties = _graph_ties(
        record,
        list(network.ids),
        np.concatenate([network.ties, network.unobserved]),
        attributes,
        network.second,
    )
    if len(network.unobserved):
        ties.weights = np.r_[np.ones(network.n_edges), np.full(len(network.unobserved), np.nan)]
    return replace(ties, directed=network.directed)


def networkx_ties(graph: Any, record: Record, options: ReadOptions, known: Set[str]) -> Ties:
    limits.check_nodes(len(graph), record.where)
    listed = Listing(record, graph.is_directed())
    for key, values in graph.nodes(data=True):
        listed.add_node(key, values)
    for source, target, values in graph.edges(data=True):
        listed.add_edge(source, target, listed.directed, values)
    return listed.ties(options, known, generated_keys=False)


def igraph_ties(graph: Any, record: Record, options: ReadOptions, known: Set[str]) -> Ties:
    limits.check_nodes(graph.vcount(), record.where)
    columns = {name: pd.Series(graph.vs[name], dtype=object) for name in graph.vs.attributes()}
    attributes = pd.DataFrame(columns, index=range(graph.vcount()))
    pairs = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    ids = _ids(list(range(graph.vcount())), attributes, options, known, record)
    ties = _graph_ties(record, ids, pairs, attributes)
    ties.directed = graph.is_directed()
    return weighed(
        ties, {name: np.fromiter(graph.es[name], object) for name in graph.es.attributes()}, options
    )[0]


def geometric_ties(data: Any, record: Record, options: ReadOptions) -> Ties:
    """A feature matrix x gives the columns x0, x1, and so on."""
    where = record.where
    if getattr(data, "edge_index", None) is None:
        raise InputError(
            f"{where}: the Data object has no edge_index. Give a graph with one type of node and tie."
        )
    n = data.num_nodes
    pairs = data.edge_index.cpu().numpy().T.astype(np.int64)
    limits.check_nodes(n, where)
    if len(pairs) and not 0 <= pairs.min() <= pairs.max() < n:
        raise InputError(f"{where}: edge_index must lie between 0 and {n - 1}. Correct it, or num_nodes.")
    on_nodes: dict[str, Any] = {}
    on_edges: dict[str, Any] = {}
    for name, value in data.items():
        if name.endswith(("edge_index", "_mask", "edge_label", "edge_label_index")) or not (
            data.is_node_attr(name) or data.is_edge_attr(name)
        ):
            continue
        attributes = on_nodes if data.is_node_attr(name) else on_edges
        if hasattr(value, "detach"):
            limits.check_table(len(value), value.numel(), where)
            values = value.detach().cpu().to_dense().reshape(len(value), -1).numpy()
            if name == "edge_weight":
                name = "weight"
            attributes |= {
                name + str(k) * (values.shape[1] > 1): values[:, k] for k in range(values.shape[1])
            }
        else:
            attributes[name] = list(value)
    if any(name.endswith("edge_label_index") for name, _ in data.items()):
        record.note("ties", "edge_index; the pairs of edge_label_index are for `predict` and `evaluate`")
    ties = _graph_ties(record, range(n), pairs, pd.DataFrame(on_nodes, index=range(n)))
    return weighed(ties, {name: np.fromiter(cells, object) for name, cells in on_edges.items()}, options)[0]


def _ids(
    keys: list[Any], attributes: pd.DataFrame, options: ReadOptions, known: Set[str], record: Record
) -> Sequence[Any]:
    """The keys, or an attribute that names the nodes better. That is taken out of ``attributes``."""
    if options.id and options.id not in attributes and not known:
        raise unknown("node attribute", options.id, attributes.columns)
    labels = [label(key) for key in keys]
    counted = any(
        [re.sub("^n", "", key) for key in labels] == list(numbered(len(keys), start)) for start in (0, 1)
    )
    for name in [options.id] if options.id in attributes else ("name", "id", "label"):
        values = [label(value) for value in attributes.get(name, [""])]
        fits = values == labels or (set(values) <= known if known else counted)
        if name == options.id or (len(set(values) - {""}) == len(keys) and fits):
            record.note("id", f"the attribute '{name}'", "id")
            return list(attributes.pop(name))
    record.note("id", "the nodes' own keys", "id")
    return keys


def _graph_ties(
    record: Record,
    ids: Sequence[Any],
    pairs: np.ndarray,
    attributes: pd.DataFrame,
    second: np.ndarray | None = None,
) -> Ties:
    limits.check_nodes(len(ids), record.where)
    labels = id_labels(ids, record.where)
    # networkx and igraph mark the modes in these attributes.
    for name in {"bipartite", "type"} & {*attributes.columns} if second is None and len(pairs) else ():
        marks = np.array([label(cell).casefold() for cell in attributes[name]])
        if set(marks) in ({"0", "1"}, {"true", "false"}) and (marks[pairs[:, 0]] != marks[pairs[:, 1]]).all():
            second = np.isin(marks, ("1", "true"))
            attributes = attributes.drop(columns=name)
    modes = np.zeros(len(labels), bool) if second is None else second
    if (labels == "").any() or any(len(set(labels[side])) < side.sum() for side in (modes, ~modes)):
        raise InputError(f"{record.where}: some nodes have an empty id, or the same one. Give each its own.")
    return Ties(record, labels, pairs, integers=all_integers(ids), attributes=attributes, second=second)
