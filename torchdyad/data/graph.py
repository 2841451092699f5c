"""A clean network: what every reader produces and every fit consumes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data import headers
from torchdyad.data.labels import id_labels
from torchdyad.data.record import Fact
from torchdyad.messages import InputError, Message, announce, count, listing

SECOND = "target:"
"""Stands before the ids of the second mode, where the two modes have ids in common."""
ACTOR = "(actor)"
STEP = "(step)"
PERSISTS = "(persists)"
"""Columns of a graph of steps: the person, the later wave, and 1 in the part that holds the old ties."""
PREVIOUS = "(previous)"
RETURNED = "(returned)"
FIXED = "(fixed)"
"""Its covariates: the earlier wave's ties, those reversed, and the later wave's structural values."""


def id_pairs(pairs: Any) -> np.ndarray:
    """(m, 2) ids, from a list or a DataFrame, or from an array or a tensor of shape (m, 2) or (2, m)."""
    if isinstance(pairs, pd.DataFrame):
        pairs = pairs.iloc[:, list(headers.end_columns(pairs.columns) or range(pairs.shape[1]))].astype(
            object
        )
    elif hasattr(pairs, "detach"):
        pairs = pairs.cpu().numpy()
        if pairs.shape == (2, 2):
            text = "A 2 × 2 tensor is read with a pair in each row. For an edge_index, pass its transpose."
            announce([Message("two_by_two", text)])
    if isinstance(pairs, np.ndarray) and pairs.ndim == 2 and len(pairs) == 2 != pairs.shape[1]:
        pairs = pairs.T
    given = np.array(pairs if hasattr(pairs, "shape") else list(pairs), dtype=object)
    if given.size and (given.ndim != 2 or given.shape[1] != 2):
        raise InputError(
            "pairs must be a list of (source, target) ids, or a DataFrame with those two columns."
        )
    return given.reshape(-1, 2)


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


class Labelled(NamedTuple):
    """(k, 2) ``pairs`` of ids as text, and whether each is ``tied``; for counts, its count."""

    pairs: np.ndarray
    tied: np.ndarray


@dataclass(frozen=True, eq=False)
class Weights:
    """The rows of a source as they stood, for a model of counts: see ``data.counts``.

    Attributes:
        pairs, values: (k, 2) and (k,), without loops and zeros. NaN is unknown.
        hidden: (h, 2) the dyads that were declared unobserved.
        undirected: Whether the source or the user has said so.
        zeros: How many zeros the source lists, unless it is a matrix.
        fault: Why they are no counts, if so.
        binary: The codes of the notices, and the values of the facts, that hold only for ties without
            strength.
    """

    pairs: np.ndarray
    values: np.ndarray
    hidden: np.ndarray
    undirected: bool
    zeros: int
    where: str
    fault: str
    binary: list[str]

    def unknown_at(self, pairs: np.ndarray, n: int) -> "Weights":
        """With no known value for these (k, 2) ordered pairs among ``n`` nodes."""
        if not len(pairs):
            return self
        keys = distinct_keys(pairs @ (n, 1))
        kept = ~np.isin(self.pairs @ (n, 1), keys)
        values = np.r_[self.values[kept], np.full(len(keys), np.nan)]
        zeros = max(self.zeros - len(keys) + int((~kept).sum()), 0)
        pairs = np.concatenate([self.pairs[kept], key_pairs(keys, n)])
        return replace(self, pairs=pairs, values=values, zeros=zeros)

    def moved(self, position: np.ndarray) -> "Weights":
        """With node k at position[k], or left out if that is negative."""
        pairs = position[self.pairs]
        hidden = position[self.hidden]
        kept = (pairs >= 0).all(1)
        return replace(self, pairs=pairs[kept], values=self.values[kept], hidden=hidden[(hidden >= 0).all(1)])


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
        blocks: The column of ``nodes`` within whose values alone pairs are dyads.
        second: (n,) in a two-mode network, the nodes of the second mode. They come last, and ties end in
            them.
        structural: n × n, with 1 for a tie that must exist and −1 for one that cannot; symmetric if
            undirected. The ties agree with it. Among ``closed`` nodes every value counts as 1 less.
        orders: For each column that was a factor, its levels in their order. Formulas keep it.
        panel: By name, the waves of a network that has them: see ``data.panel``. Its own ties are the last's.
        actors: In a graph of the steps between waves, that network. Each node is a copy of one of its nodes.
        rows: The source's weights or repeated rows, if it has any.
        values: (m,) the size of each tie, in a network of counts.
        latent: (n, d) positions whose inner products add to the logits, once a fit has learned them.
        context: (k, 2) the ties from which dependent terms are counted, if not all: those not held out.
        messages: (k, 2) the ties that encoders are given, if not all of the context.
        kept_out: The ``validation`` and ``test`` pairs of a fit, if it has any.
        dropped_isolates: The block of each isolate that was left out on reading, or "all" without blocks.
        whole: If a fit has left out nodes for missing attributes, the graph that still has them.
        costly_columns: In that graph, the columns that those nodes lack.
        covariates_at: With waves, whether the ``earlier`` or the ``later`` wave's attributes explain a step.
    """

    nodes: pd.DataFrame
    ties: np.ndarray
    directed: bool = True
    unobserved: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    dyadic: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    notices: tuple[Message, ...] = ()
    facts: tuple[Fact, ...] = ()
    blocks: str | None = None
    second: np.ndarray | None = None
    structural: sparse.csr_array | None = None
    orders: Mapping[str, list[str]] = field(default_factory=dict)
    panel: Mapping[str, "Graph"] = field(default_factory=dict)
    actors: "Graph | None" = None
    rows: Weights | None = None
    values: np.ndarray | None = None
    latent: np.ndarray | None = None
    context: np.ndarray | None = None
    messages: np.ndarray | None = None
    kept_out: Mapping[str, Labelled] = field(default_factory=dict)
    dropped_isolates: tuple[str, ...] = ()
    whole: "Graph | None" = None
    costly_columns: tuple[str, ...] = ()
    covariates_at: str = "earlier"

    @cached_property
    def explaining(self) -> "Graph":
        """The network of the ties that may explain other ties."""
        if self.context is None:
            return self
        return replace(self, ties=self.context, values=None, context=None, messages=None)

    def ties_outside(self, pairs: np.ndarray) -> np.ndarray:
        """(k, 2) the ties that lie in none of these (m, 2) dyads."""
        return self.ties[~np.isin(pair_keys(self.ties, self.n_nodes), pair_keys(pairs, self.n_nodes))]

    def edge_index(self, ties: np.ndarray | None = None) -> np.ndarray:
        """(2, k): some ties, by default the messages, with those that have no direction listed both ways."""
        if ties is None:
            ties = self.explaining.ties if self.messages is None else self.messages
        both_ways = ties if self.directed else np.concatenate([ties, ties[:, ::-1]])
        return np.ascontiguousarray(both_ways.T, np.int64)

    @property
    def persons(self) -> "Graph":
        """The network whose nodes have effects of their own. All sums by node are by these."""
        return self.actors or self

    @cached_property
    def person(self) -> np.ndarray:
        """(n,) each node's position in ``persons``."""
        if self.actors:
            return self.nodes[ACTOR].to_numpy(np.int64)
        return np.arange(self.n_nodes)

    @cached_property
    def closed(self) -> np.ndarray:
        """(n,) the nodes whose ties cannot exist unless ``structural`` lists them."""
        if self.separated:
            return self.nodes[PERSISTS].to_numpy(bool)
        return np.zeros(self.n_nodes, bool)

    @property
    def separated(self) -> bool:
        """Whether it is a graph of steps with a part for formation and one for persistence."""
        return self.actors is not None and PERSISTS in self.nodes

    @property
    def open_pairs(self) -> np.ndarray:
        """(k, 2) the ties that can exist among ``closed`` nodes; undirected, both ways."""
        if self.structural is None:
            return self.ties[:0]
        pairs = np.transpose(self.structural.nonzero()).astype(np.int64)
        return pairs[self.closed[pairs[:, 0]]]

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
        """The number of observed unordered pairs that have a choice; within blocks, and across two modes."""
        given = self.dyadic[FIXED] if self.separated else self.structural
        fixed = 0 if given is None else given.multiply(given.T).nnz
        return ((int(self.partners.sum()) - fixed) // 2 - len(self.unobserved)) // (1 + self.separated)

    @property
    def two_mode(self) -> bool:
        return self.second is not None

    @property
    def roles(self) -> list[str]:
        """The ways in which a node can have an effect of its own."""
        return ["sender", "receiver"] if self.directed or self.two_mode else ["activity"]

    @cached_property
    def block_codes(self) -> np.ndarray:
        """(n,) each node's block, as a number."""
        if self.blocks is None:
            return np.zeros(self.n_nodes, int)
        return pd.factorize(self.nodes[self.blocks])[0]

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) a number for each node's block and mode, and the number that its partners have."""
        if self.second is None:
            return self.block_codes, self.block_codes
        own = 2 * self.block_codes + self.second
        return own, own ^ 1

    @cached_property
    def partners(self) -> np.ndarray:
        """(n,) with how many others each node makes a dyad, observed or not."""
        own, other = self.cells
        return np.bincount(own, minlength=other.max(initial=0) + 1)[other] - (own == other)

    def are_dyads(self, pairs: np.ndarray) -> np.ndarray:
        """(m, 2) → (m,): whether these pairs can be tied at all."""
        first, second = pairs.T
        if self.blocks is None and self.second is None:
            return first != second
        own, other = self.cells
        return (other[first] == own[second]) & (first != second)

    def partner(self, nodes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """For each of ``nodes``, the one of its ``partners`` that has the given rank among them."""
        own, other = self.cells
        order = np.argsort(own, kind="stable")
        place = np.searchsorted(own[order], other[nodes]) + ranks
        return order[place + ((own == other)[nodes] & (place >= np.argsort(order)[nodes]))]

    def pairs_of(self, nodes: np.ndarray) -> np.ndarray:
        """(k, 2): all dyads of these nodes."""
        sizes = self.partners[nodes]
        ends = np.repeat(nodes, sizes)
        ranks = np.arange(len(ends)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return np.stack([ends, self.partner(ends, ranks)], 1)

    @property
    def degrees(self) -> np.ndarray:
        """(n,) the ties that each node sends or receives."""
        return np.bincount(self.ties.ravel(), minlength=self.n_nodes)

    @property
    def edges(self) -> pd.DataFrame:
        """The ties by id, in the columns ``source`` and ``target``; and any ``wave`` or ``weight``."""
        if self.panel:
            return pd.concat(
                [wave.edges.assign(wave=name) for name, wave in self.panel.items()], ignore_index=True
            )
        table = pd.DataFrame({"source": self.ids[self.ties[:, 0]], "target": self.ids[self.ties[:, 1]]})
        return table if self.values is None else table.assign(weight=self.values)

    @cached_property
    def labels(self) -> pd.Index:
        """The ids as text, which is how they are matched."""
        return pd.Index(id_labels(self.ids, "nodes"), dtype=object)

    @cached_property
    def tied_dyads(self) -> tuple[np.ndarray, np.ndarray]:
        """The (m, 2) pairs i < j that hold a tie, and for each (x_ij, x_ji); undirected, x_ji is 0."""
        keys, which = np.unique(pair_keys(self.ties, self.n_nodes), return_inverse=True)
        outcomes = np.zeros((len(keys), 2))
        outcomes[which, ((self.ties[:, 0] > self.ties[:, 1]) & self.directed).astype(int)] = self.sizes
        return key_pairs(keys, self.n_nodes), outcomes

    @property
    def sizes(self) -> np.ndarray:
        """(m,) ``values``, or ones."""
        return np.ones(self.n_edges) if self.values is None else self.values

    def with_ties(self, ties: np.ndarray, values: np.ndarray | None = None) -> Self:
        """A network that was not read, with these ties in sorted order."""
        order = np.argsort(ties @ (self.n_nodes, 1))
        values = None if values is None else values[order].astype(float)
        return replace(self, ties=ties[order], values=values, rows=None, notices=(), facts=(), whole=None)

    def adjacency(self) -> sparse.csr_array:
        """The n × n matrix of ties or their ``values``, symmetric if the network is undirected."""
        matrix = sparse.csr_array((self.sizes, tuple(self.ties.T)), shape=(self.n_nodes,) * 2)
        return matrix if self.directed else (matrix + matrix.T).tocsr()

    def positions(self, ids: Iterable[Any], where: str, second: bool = False) -> np.ndarray:
        """The row in ``nodes`` of each id. With ``second``, an id that both modes have means the second's."""
        labels = id_labels(ids, where)
        places = self.labels.get_indexer(labels)
        if second and self.two_mode:
            marked = self.labels.get_indexer(SECOND + labels)
            places = np.where(marked < 0, places, marked)
        if (places < 0).any():
            strangers = listing(repr(name) for name in pd.unique(labels[places < 0]))
            raise InputError(f"{where}: unknown id {strangers}. Use the ids of the node table.")
        return places

    def pair_positions(self, pairs: Any, where: str = "pairs") -> np.ndarray:
        """(m, 2) rows in ``nodes``, from (source, target) ids or a DataFrame with those columns."""
        given = id_pairs(pairs)
        places = np.stack([self.positions(ends, where, bool(k)) for k, ends in enumerate(given.T)], axis=1)
        for row in np.flatnonzero(~self.are_dyads(places))[:1]:
            first, other = places[row]
            if first == other:
                raise InputError(
                    f"{where}: '{given[row, 0]}' is paired with itself, and the model has no loops."
                )
            why = (
                "of one mode" if self.block_codes[first] == self.block_codes[other] else "in different blocks"
            )
            raise InputError(
                f"{where}: '{given[row, 0]}' and '{given[row, 1]}' are {why}, and so make no dyad."
            )
        return places

    def subset(self, keep: np.ndarray) -> Self:
        """The network among the nodes where the boolean (n,) ``keep`` is true."""
        position = np.cumsum(keep) - 1
        kept = keep[self.ties].all(axis=1)
        return replace(
            self,
            nodes=self.nodes[keep],
            ties=position[self.ties[kept]],
            values=None if self.values is None else self.values[kept],
            rows=self.rows and self.rows.moved(np.where(keep, position, -1)),
            latent=None if self.latent is None else self.latent[keep],
            unobserved=position[self.unobserved[keep[self.unobserved].all(axis=1)]],
            second=None if self.second is None else self.second[keep],
            structural=None if self.structural is None else self.structural[keep][:, keep],
            dyadic={name: matrix[keep][:, keep] for name, matrix in self.dyadic.items()},
            panel={name: wave.subset(keep) for name, wave in self.panel.items()},
        )

    def without_isolates(self, alone: np.ndarray) -> Self:
        """Without the (n,) nodes that are ``alone``, which the table of the sample still counts."""
        blocks = self.nodes[self.blocks][alone] if self.blocks else ["all"] * int(alone.sum())
        return replace(self.subset(~alone), dropped_isolates=(*self.dropped_isolates, *blocks))

    def __repr__(self) -> str:
        return f"<Network: {self.size}; attributes: {listing(self.nodes.columns, 10) or 'none'}>"

    @property
    def size(self) -> str:
        """The numbers of nodes and ties, in words."""
        nodes = count(self.n_nodes, "node")
        if self.second is not None:
            nodes += f" ({int((~self.second).sum()):,} and {int(self.second.sum()):,} in two modes)"
        parts = [count(int(self.block_codes.max()) + 1, "block")] if self.blocks is not None else []
        if parts := parts + ([count(len(self.panel), "wave")] if self.panel else []):
            nodes += f" in {' and '.join(parts)}"
        ties = sum(wave.n_edges for wave in self.panel.values()) if self.panel else self.n_edges
        kind = "tie" if self.two_mode else "directed tie" if self.directed else "undirected tie"
        return f"{nodes}, {count(ties, kind)}" + (
            "" if self.values is None else f" that add up to {self.values.sum():,.6g}"
        )


G = TypeVar("G", bound=Graph)


def with_positions(network: G, latent: np.ndarray | None) -> G:
    """With other latent positions of its persons."""
    if network.actors:
        return replace(network, actors=with_positions(network.actors, latent))
    return network if latent is network.latent else replace(network, latent=latent)
