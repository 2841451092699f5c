"""A clean network: what every reader produces and every fit consumes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.messages import InputError, count, listing
from torchdyad.network.labels import id_labels
from torchdyad.network.record import Fact


def pair_keys(pairs: np.ndarray, n: int) -> np.ndarray:
    """One integer for each unordered pair of node positions; (m, 2) → (m,)."""
    return np.minimum(pairs[:, 0], pairs[:, 1]) * n + np.maximum(pairs[:, 0], pairs[:, 1])


def distinct_keys(keys: np.ndarray) -> np.ndarray:
    """``np.unique`` by sorting, which for millions of integers is several times as fast as its hashing."""
    keys = np.sort(keys)
    return keys[np.r_[True, keys[1:] != keys[:-1]][: len(keys)]]


def key_pairs(keys: np.ndarray, n: int) -> np.ndarray:
    """The pairs that the keys ``i * n + j`` stand for; (m,) → (m, 2)."""
    return np.stack(np.divmod(keys, n), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Nodes, ties and what is known of the pairs.

    Attributes:
        nodes: One row a node, indexed by id. Columns hold floats, text, or tuples of tags.
        ties: (m, 2) row positions in ``nodes``, without loops or repeats; undirected ties stand once.
        directed: Whether i → j differs from j → i.
        unobserved: (k, 2) positions of the dyads left out of the likelihood. They hold no ties.
        dyadic: Covariates of pairs, by name, each n × n.
        notices: What was dropped or assumed on reading.
        facts: How it was read.
    """

    nodes: pd.DataFrame
    ties: np.ndarray
    directed: bool = True
    unobserved: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    dyadic: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    facts: tuple[Fact, ...] = ()

    @property
    def ids(self) -> pd.Index:
        return self.nodes.index

    @property
    def n_nodes(self) -> int:
        return len(self.nodes)

    @property
    def n_edges(self) -> int:
        return len(self.ties)

    @property
    def n_dyads(self) -> int:
        """The number of observed unordered pairs."""
        return self.n_nodes * (self.n_nodes - 1) // 2 - len(self.unobserved)

    @property
    def degrees(self) -> np.ndarray:
        """(n,) the ties that each node sends or receives."""
        return np.bincount(self.ties.ravel(), minlength=self.n_nodes)

    @property
    def edges(self) -> pd.DataFrame:
        """The ties by id, in the columns ``source`` and ``target``."""
        return pd.DataFrame({"source": self.ids[self.ties[:, 0]], "target": self.ids[self.ties[:, 1]]})

    @cached_property
    def labels(self) -> pd.Index:
        """The ids as text, which is how they are matched."""
        return pd.Index(id_labels(self.ids, "nodes"), dtype=object)

    @cached_property
    def tied_dyads(self) -> tuple[np.ndarray, np.ndarray]:
        """The (m, 2) pairs i < j that hold a tie, and for each (x_ij, x_ji); undirected, x_ji is 0."""
        keys, which = np.unique(pair_keys(self.ties, self.n_nodes), return_inverse=True)
        outcomes = np.zeros((len(keys), 2))
        outcomes[which, ((self.ties[:, 0] > self.ties[:, 1]) & self.directed).astype(int)] = 1
        return key_pairs(keys, self.n_nodes), outcomes

    def adjacency(self) -> sparse.csr_array:
        """The n × n matrix of ties, symmetric if the network is undirected."""
        matrix = sparse.csr_array((np.ones(self.n_edges), tuple(self.ties.T)), shape=(self.n_nodes,) * 2)
        return matrix if self.directed else (matrix + matrix.T).tocsr()

    def positions(self, ids: Iterable[Any], where: str) -> np.ndarray:
        """The row in ``nodes`` of each id."""
        labels = id_labels(ids, where)
        found = self.labels.get_indexer(labels)
        if (found < 0).any():
            strangers = listing(repr(name) for name in pd.unique(labels[found < 0]))
            raise InputError(f"{where}: unknown id {strangers}. Use the ids of the node table.")
        return found

    def subset(self, keep: np.ndarray) -> Self:
        """The network among the nodes where the boolean (n,) ``keep`` is true."""
        position = np.cumsum(keep) - 1
        return replace(
            self,
            nodes=self.nodes[keep],
            ties=position[self.ties[keep[self.ties].all(axis=1)]],
            unobserved=position[self.unobserved[keep[self.unobserved].all(axis=1)]],
            dyadic={name: matrix[keep][:, keep] for name, matrix in self.dyadic.items()},
        )

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        size = f"{count(self.n_nodes, 'node')}, {count(self.n_edges, kind + ' tie')}"
        return f"<Network: {size}; attributes: {listing(self.nodes.columns, 10) or 'none'}>"
