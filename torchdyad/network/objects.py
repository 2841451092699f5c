"""Graph objects of networkx, igraph and PyTorch Geometric. None of those packages is imported."""

import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.messages import InputError, listing, unknown
from torchdyad.network import headers
from torchdyad.network.labels import all_integers, id_labels, label
from torchdyad.network.ties import Ties, numbered
from torchdyad.network.values import numbers
from torchdyad.options import ReadOptions


def networkx_ties(
    graph: Any, where: str, options: ReadOptions, known: Set[str], generated_keys: bool = False
) -> Ties:
    """``generated_keys`` says that the node keys may be mere numbering, with the real ids in an attribute."""
    keys = list(graph.nodes)
    position = {key: k for k, key in enumerate(keys)}
    edges = list(graph.edges(data=True))
    pairs = np.array([(position[a], position[b]) for a, b, _ in edges], dtype=np.int64).reshape(-1, 2)
    names = dict.fromkeys(name for *_, values in edges for name in values)
    # networkx and Gephi leave out a weight of 1.
    on_edges = {
        name: [values.get(name, 1 if name == "weight" else None) for *_, values in edges] for name in names
    }
    attributes = pd.DataFrame([graph.nodes[key] for key in keys], dtype=object)
    ids = _ids(keys, attributes, options, known) if generated_keys else keys
    ties = _graph_ties(where, ids, pairs, on_edges, attributes, graph.is_directed(), options)
    ties.integers &= not generated_keys
    return ties


def igraph_ties(graph: Any, where: str, options: ReadOptions, known: Set[str]) -> Ties:
    columns = {name: pd.Series(graph.vs[name], dtype=object) for name in graph.vs.attributes()}
    attributes = pd.DataFrame(columns, index=range(graph.vcount()))
    pairs = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    on_edges = {name: graph.es[name] for name in graph.es.attributes()}
    ids = _ids(list(range(graph.vcount())), attributes, options, known)
    return _graph_ties(where, ids, pairs, on_edges, attributes, graph.is_directed(), options)


def geometric_ties(data: Any, where: str, options: ReadOptions) -> Ties:
    """A feature matrix x gives the columns x0, x1, and so on."""
    if getattr(data, "edge_index", None) is None:
        raise InputError(
            f"{where}: the Data object has no edge_index. Give a graph with one type of node and tie."
        )
    n, pairs = data.num_nodes, data.edge_index.cpu().numpy().T.astype(np.int64)
    if len(pairs) and not 0 <= pairs.min() <= pairs.max() < n:
        raise InputError(f"{where}: edge_index must lie between 0 and {n - 1}. Correct it, or num_nodes.")
    on_nodes: dict[str, Any] = {}
    on_edges: dict[str, Any] = {}
    for name, value in data.items():
        if (
            name == "edge_index"
            or name.endswith("_mask")
            or not (data.is_node_attr(name) or data.is_edge_attr(name))
        ):
            continue
        found = on_nodes if data.is_node_attr(name) else on_edges
        if hasattr(value, "detach"):
            values = value.detach().cpu().to_dense().reshape(len(value), -1).numpy()
            name = "weight" if name == "edge_weight" else name
            found |= {name + str(k) * (values.shape[1] > 1): values[:, k] for k in range(values.shape[1])}
        else:
            found[name] = list(value)
    return _graph_ties(
        where, range(n), pairs, on_edges, pd.DataFrame(on_nodes, index=range(n)), None, options
    )


def _ids(keys: list[Any], attributes: pd.DataFrame, options: ReadOptions, known: Set[str]) -> Sequence[Any]:
    """The keys, or an attribute that names the nodes better.

    That attribute is taken out of ``attributes``.
    """
    if options.id and options.id in attributes:
        return list(attributes.pop(options.id))
    if options.id and not known:
        raise unknown("node attribute", options.id, attributes.columns)
    labels = [label(key) for key in keys]
    counted = any(
        [re.sub("^n", "", key) for key in labels] == list(numbered(len(keys), start)) for start in (0, 1)
    )
    for name in ("name", "id", "label"):
        values = [label(value) for value in attributes.get(name, [""])]
        if len(set(values) - {""}) == len(keys) and (
            values == labels or (set(values) <= known if known else counted)
        ):
            return list(attributes.pop(name))
    return keys


def _graph_ties(
    where: str,
    ids: Sequence[Any],
    pairs: np.ndarray,
    on_edges: Mapping[str, Any],
    attributes: pd.DataFrame,
    directed: bool | None,
    options: ReadOptions,
) -> Ties:
    limits.check(len(ids), limits.NODES, f"{where}, nodes", "Fit a part of the network.")
    labels = id_labels(ids, where)
    if len(set(labels) - {""}) < len(labels):
        raise InputError(f"{where}: some nodes have an empty id, or the same one. Give each its own.")
    ties = Ties(where, labels, pairs, directed=directed, integers=all_integers(ids), attributes=attributes)
    if options.weight is False:
        return ties
    named = options.weight if isinstance(options.weight, str) else None
    weight = named or next((name for name in on_edges if headers.meaning(name) in headers.WEIGHTS), None)
    if weight is not None:
        if weight not in on_edges:
            raise unknown("edge attribute", weight, on_edges, where)
        ties.weights = numbers(np.fromiter(on_edges[weight], dtype=object), options.decimal)
        if ties.weights is None:
            raise InputError(
                f"{where}: the edge attribute '{weight}' must hold numbers. Correct it, or set weight=False."
            )
    unused = [name for name in on_edges if name not in (weight, "id", "label", "networkx_key")]
    if unused:
        ties.notices.append(
            f"{where}: did not use the edge attributes {listing(map(repr, unused))}. "
            "To read one as weights, set `weight`."
        )
    return ties
