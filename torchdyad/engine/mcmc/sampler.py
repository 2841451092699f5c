"""A model on a network's nodes, as the arrays that the compiled sampler reads."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse, special

from torchdyad.data.graph import Graph, distinct_keys, key_pairs
from torchdyad.data.panel import signs_of
from torchdyad.dependence.ties import no_ties
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.mcmc.kernel.arrays import Features, Index, Proposal, Rows, Sums, Swaps, Weights
from torchdyad.engine.mcmc.kernel.lookahead import STEPS_AHEAD
from torchdyad.engine.mcmc.kernel.pairs import pair_logits, tie_changes
from torchdyad.engine.mcmc.kernel.proposals import alias_table
from torchdyad.engine.mcmc.kernel.steps import advance
from torchdyad.support import limits, thresholds
from torchdyad.terms import Terms

# Under `max_ties`, the share of steps that move one end of a tie.
_SWAPPING = 0.5
# The shares of proposed ties that close a two-path, that return a tie, and that were in the wave before.
_CLOSING = 0.5
_RETURNING = 0.2
_KEEPING = 0.15
# Past so many pairs of classes, nodes are proposed by a few levels of activity, each judged by some pairs.
_PROPOSAL_ENTRIES = 2**16
_PROPOSAL_LEVELS = 24
_PROPOSAL_DRAWS = 8
# The weight of a tie past `max_ties`, whose exponential is zero.
_NEVER = -1e4


class ClassPairs:
    """The pairs of classes of nodes that make dyads. No class may span two blocks or modes.

    Attributes:
        size: Their number.
        index: Where a pair of nodes stands among them.
    """

    def __init__(self, network: Graph, classes: np.ndarray) -> None:
        own, other = network.cells
        _, first, self.classes = np.unique(own * (classes.max() + 1) + classes, True, True)
        in_cell = np.bincount(own[first], minlength=other.max() + 1)
        self._firsts = (np.cumsum(in_cell) - in_cell)[other[first]]
        self._lengths = in_cell[other[first]]
        self._offsets, self.size = np.cumsum(self._lengths) - self._lengths, int(self._lengths.sum())
        self.index = Index(self._offsets[self.classes], self.classes - (np.cumsum(in_cell) - in_cell)[own])
        self.members = np.argsort(self.classes, kind="stable")

    def spans(self) -> np.ndarray:
        """(size, 4) as in ``Proposal``."""
        first = np.repeat(np.arange(len(self._lengths)), self._lengths)
        second = np.arange(self.size) + (self._firsts - self._offsets)[first]
        counts = np.bincount(self.classes)
        starts = np.cumsum(counts) - counts
        return np.stack([starts[first], counts[first], starts[second], counts[second]], 1)


class Target(NamedTuple):
    """The distribution that a chain is to follow, and where it looks for new ties. Any proposal is valid."""

    weights: Weights
    proposal: Proposal


def _swaps_on(network: Graph, closing: float, returning: float) -> Swaps:
    own, other = network.cells
    in_cells = np.argsort(own, kind="stable")
    starts = np.searchsorted(own[in_cells], other, "left")
    stops = np.searchsorted(own[in_cells], other, "right")
    return Swaps(_SWAPPING, closing, returning, in_cells, np.stack([starts, stops - starts], 1))


class Sampler:
    """The statistics of any ties under ``terms``, and the steps of a chain at any θ."""

    @torch.inference_mode()
    def __init__(self, terms: Terms, network: Graph) -> None:
        self.network = network
        independent = Expansion(terms.subset(~terms.dependent, capped=False))
        self.basis = basis = Basis(independent, network, torch.device("cpu"), merge=True)
        self.design = self._by_tie(basis.design.numpy())
        self.offset = self._by_tie(basis.offset.numpy())
        left, right = (torch.cat([basis.v, basis.y[:, cells]], 1).numpy() for cells in basis.cells)
        factors = sparse.csr_array(left)
        self.features = Features(
            basis.row_of,
            *self._dense(),
            *self._sparse(),
            factors=Rows(factors.indptr.astype(np.int32), factors.indices.astype(np.int32)),
            left=factors.data,
            right=np.ascontiguousarray(right),
            own=basis.x.contiguous().numpy(),
            changes=np.empty((0, 2), np.int64),
            signs=np.empty((0, 0), np.int8),
        )
        self.use(terms)
        closes = not network.two_mode and any(term.reach != 1 for term in terms.dependence)
        old = np.ascontiguousarray(network.open_pairs)
        closing = _CLOSING if closes else 0.0
        returning = _RETURNING if network.directed else 0.0
        keeping = _KEEPING if len(old) else 0.0
        self._shares = (closing, returning, keeping, old, network.closed.copy())
        self._swaps = _swaps_on(network, closing, returning) if terms.cap else None

    def use(self, terms: Terms) -> None:
        """Go on with the same terms at other decays."""
        entries = [terms.entries[k] for k in np.flatnonzero(terms.dependent)]
        counted = [terms.dependence[entry.slot] for entry in entries]
        parts = [entry.part for entry in entries]
        if terms.cap:
            counted.append(terms.cap)
            parts.append("")
        self.terms = terms
        # The kernel has only their addresses, so they must be kept alive.
        self._compiled = [term._compiled(self.network) for term in counted]
        changes = np.array([(each.address, each.inputs.ctypes.data) for each in self._compiled], np.int64)
        signs = np.reshape([signs_of(part, self.network) for part in parts], (-1, self.network.n_nodes))
        self.features = self.features._replace(
            changes=changes.reshape(-1, 2), signs=signs.T.astype(np.int8, order="C")
        )

    def _by_tie(self, channels: np.ndarray) -> np.ndarray:
        """From the channels' coefficients to those of a tie, and of what a mutual dyad adds."""
        if self.network.directed:
            return np.stack([channels[0] + channels[1], channels[2]])
        return np.stack([channels[0], np.zeros_like(channels[0])])

    def _dense(self) -> tuple[Index, np.ndarray]:
        basis = self.basis
        pairs = ClassPairs(self.network, self.basis.row_of)
        limits.check(
            pairs.size * len(basis.dense),
            limits.SAMPLER_CELLS,
            "MCMC needs a table of the similarities of all nodes that differ, and its size",
            "Round the continuous columns, or cut them into bins().",
        )
        if not basis.dense:
            return pairs.index, np.empty((0, 0))
        ends = pairs.members[pairs.spans()[:, ::2]]
        layers = [values[: len(basis.dense)].T for *_, values in basis.listed(ends)]
        return pairs.index, torch.cat(layers).contiguous().numpy()

    def _sparse(self) -> tuple[Rows, np.ndarray]:
        basis = self.basis
        n = self.network.n_nodes
        keys = [each.pairs @ way for each in basis.sparse for way in ((n, 1), (1, n))]
        pairs = key_pairs(distinct_keys(np.concatenate([np.empty(0, np.int64), *keys])), n)
        layers = [piece[len(basis.dense) :].T for *_, piece in basis.listed(pairs)]
        values = torch.cat([basis.x.new_empty(0, len(basis.sparse)), *layers]).contiguous().numpy()
        starts = np.searchsorted(pairs[:, 0], np.arange(n + 1))
        return Rows(starts.astype(np.int32), pairs[:, 1].astype(np.int32)), values

    def at(self, theta: np.ndarray, added: np.ndarray | None = None) -> Target:
        """The model at θ, with the (persons, sides) that any effects have ``added`` to the nodes' ties."""
        basis = self.basis
        weights = self._weights(theta)
        if added is None:
            return Target(weights, self._proposal(weights, basis.row_of))
        weights = self._with_added(weights, added)
        return Target(weights, self._proposal(weights, np.arange(self.network.n_nodes)))

    def _weights(self, theta: np.ndarray) -> Weights:
        basis = self.basis
        features = self.features
        dependent = self.terms.dependent
        forth, mutual = self.design @ theta[~dependent] + self.offset
        of_pair = np.column_stack([forth, forth + mutual])[: basis.row.start]
        dense, listed, low_rank = np.split(of_pair, [len(basis.dense), basis.n_layers])
        of_ends = np.column_stack([forth[basis.row], forth[basis.column]])
        return Weights(
            ends=(features.own @ of_ends)[basis.row_of],
            table=features.table @ dense,
            listed=features.listed @ listed,
            left=features.left[:, None] * low_rank[features.factors.columns],
            mutual=float(mutual[basis.row.start]),
            changes=np.r_[theta[dependent], [_NEVER] if self.terms.cap else []],
        )

    def shifted(self, target: Target, added: np.ndarray) -> Target:
        """With (persons, sides) more added to the nodes' ties. It is quick, as the proposal stays."""
        return Target(self._with_added(target.weights, added), target.proposal)

    def _with_added(self, weights: Weights, added: np.ndarray) -> Weights:
        return weights._replace(ends=np.add(weights.ends, added[self.network.person], order="C"))

    def _proposal(self, weights: Weights, classes: np.ndarray) -> Proposal:
        """A pair of the (n,) classes is proposed about as often as it is tied without the dependent terms."""
        network = self.network
        pairs = ClassPairs(network, classes)
        draws = _PROPOSAL_DRAWS if self.basis.sparse else 1
        if pairs.size > max(_PROPOSAL_ENTRIES, _PROPOSAL_LEVELS * network.n_nodes):
            activity = weights.ends.sum(1)
            levels = (activity - activity.min()) / (np.ptp(activity) + 1e-9) * _PROPOSAL_LEVELS
            pairs = ClassPairs(network, levels.astype(int))
            draws = _PROPOSAL_DRAWS
        spans = pairs.spans()
        ranks = np.random.default_rng(0).random((draws, pairs.size, 2)) * spans[:, 1::2]
        ends = self.ordered(pairs.members[spans[:, ::2] + ranks.astype(int)].reshape(-1, 2))
        logits = np.empty(len(ends))
        pair_logits(self.features, weights, ends, logits)
        chances = special.expit(logits).reshape(draws, -1).mean(0) + 1e-300
        sizes = spans[:, 1] * spans[:, 3]
        density = 0.95 * chances / (chances @ sizes) + 0.05 / sizes.sum()
        cut = density * sizes * pairs.size
        alias = np.empty(pairs.size, np.int64)
        alias_table(cut, alias, np.empty_like(alias))
        return Proposal(*self._shares, pairs.index, density, cut, alias, spans, pairs.members)

    def ordered(self, ties: np.ndarray) -> np.ndarray:
        """(m, 2) ties as the kernel takes them: undirected, with the lower end first."""
        return np.ascontiguousarray(ties if self.network.directed else np.sort(ties, 1), np.int64)

    def advance(
        self,
        target: Target,
        edges: np.ndarray,
        m: int,
        fixed: int,
        state: np.ndarray,
        samples: int,
        interval: int,
    ) -> tuple[int, np.ndarray]:
        """As ``steps.advance``; and each sample's statistics (samples, p), less those of no ties."""
        basis = self.basis
        dependent = self.terms.dependent
        pair = basis.row.start
        n_changes = len(target.weights.changes)
        sums = Sums(
            of_ties=np.zeros((samples, pair)),
            of_mutual_dyads=np.zeros((samples, pair + 1)),
            of_ends=np.zeros((samples, 2, basis.n_own)),
            of_changes=np.zeros((samples, n_changes)),
        )
        memory = no_ties(self.network.n_nodes, self.network.directed, len(edges))
        changes = np.empty((2, n_changes))
        ahead = None
        if self.network.n_nodes > thresholds.CACHED_NODES and self._swaps is None:
            ahead = np.empty((STEPS_AHEAD, 2), np.int64)
        m = advance(
            memory,
            edges,
            m,
            fixed,
            state,
            self.features,
            *target,
            self._swaps,
            ahead,
            interval,
            changes,
            sums,
        )
        self._raise_faults()
        of_ties = np.hstack([sums.of_ties, sums.of_ends.reshape(samples, -1)])
        statistics = np.empty((samples, len(dependent)))
        statistics[:, ~dependent] = (
            of_ties @ self.design[0] + sums.of_mutual_dyads @ self.design[1, : pair + 1]
        )
        statistics[:, dependent] = sums.of_changes[:, : dependent.sum()]
        return m, statistics

    def statistics(self, target: Target, ties: np.ndarray) -> np.ndarray:
        """(p,) of (m, 2) ties, less those of no ties."""
        edges = self.ordered(ties)
        return self.advance(target, edges, len(edges), -1, np.zeros(1, np.uint64), 1, 0)[1][0]

    def changes(self, target: Target, ties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each of the (m, 2) ties adds to the statistics of the others (m, p), and its (m,) chance."""
        basis = self.basis
        dependent = self.terms.dependent
        edges = self.ordered(ties)
        pair = basis.row.start
        of_pairs = np.zeros((len(edges), pair))
        of_dependence = np.zeros((len(edges), len(target.weights.changes)))
        logits = np.empty(len(edges))
        returned = np.empty(len(edges), bool)
        memory = no_ties(self.network.n_nodes, self.network.directed, len(edges))
        tie_changes(memory, edges, self.features, target.weights, of_pairs, of_dependence, logits, returned)
        self._raise_faults()
        of_tie, of_mutual_dyad = self.design
        senders, receivers = basis.row_of[edges.T]
        independent = of_pairs @ of_tie[:pair]
        independent += (self.features.own @ of_tie[basis.row])[senders]
        independent += (self.features.own @ of_tie[basis.column])[receivers]
        independent[returned] += of_pairs[returned] @ of_mutual_dyad[:pair] + of_mutual_dyad[pair]
        changes = np.empty((len(edges), len(dependent)))
        changes[:, ~dependent] = independent
        changes[:, dependent] = of_dependence[:, : dependent.sum()]
        return changes, special.expit(logits)

    def _raise_faults(self) -> None:
        for each in self._compiled:
            each.raise_fault()
