"""A model on a network's nodes, as the arrays that the compiled sampler reads."""

import numpy as np
import torch
from scipy import special

from torchdyad.data.graph import Graph, distinct_keys, key_pairs
from torchdyad.data.panel import signs_of
from torchdyad.dependence.ties import no_ties
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.mcmc import kernel
from torchdyad.engine.mcmc.kernel import Features, Index, Proposal, Weights
from torchdyad.support import limits
from torchdyad.terms import Terms

# The shares of proposed ties that close a two-path, that return a tie, and that were in the wave before.
_CLOSING, _RETURNING, _KEEPING = 0.5, 0.2, 0.15
_PROPOSAL_ENTRIES, _PROPOSAL_LEVELS, _PROPOSAL_DRAWS = 2**16, 24, 8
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
        self._firsts, self._lengths = (np.cumsum(in_cell) - in_cell)[other[first]], in_cell[other[first]]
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


class Sampler:
    """The statistics of any ties under ``terms``, and the steps of a chain at any θ.

    Args:
        effects: (n, sides) what the nodes add to their ties.
    """

    @torch.inference_mode()
    def __init__(self, terms: Terms, network: Graph, effects: np.ndarray | None = None) -> None:
        self.terms, self.network, self.effects = terms, network, effects
        independent = Expansion(terms.subset(~terms.dependent, capped=False))
        self.basis = basis = Basis(independent, network, torch.device("cpu"), merge=True)
        self.design, self.offset = (self._by_tie(each.numpy()) for each in (basis.design, basis.offset))
        (a, b), row = basis.cells, basis.row_of
        left, right = (torch.cat([basis.v, basis.y[:, cells]], 1).numpy() for cells in (a, b))
        own, layers = basis.x.contiguous().numpy(), (*self._dense(), *self._sparse())
        self.features = Features(row, *layers, left, right, own, np.empty((0, 2), np.int64), np.empty((0, 0)))
        self.use(terms)
        closes = not network.two_mode and any(each.reach != 1 for each in terms.dependence)
        old = np.ascontiguousarray(network.open_pairs)
        self._shares = (
            _CLOSING * closes,
            _RETURNING * network.directed,
            _KEEPING * bool(len(old)),
            old,
            network.closed.copy(),
        )

    def use(self, terms: Terms) -> None:
        """Go on with the same terms at other decays."""
        counted = [terms.dependence[terms.entries[k].slot] for k in np.flatnonzero(terms.dependent)]
        self.terms, self._bound = terms, [each._bound(self.network) for each in (*counted, terms.cap) if each]
        changes = np.array([(address, inputs.ctypes.data) for address, inputs in self._bound], np.int64)
        parts = [terms.entries[k].part for k in np.flatnonzero(terms.dependent)] + [""] * bool(terms.cap)
        signs = np.reshape([signs_of(part, self.network) for part in parts], (-1, self.network.n_nodes))
        self.features = self.features._replace(changes=changes.reshape(-1, 2), signs=signs.T.copy())

    def _by_tie(self, channels: np.ndarray) -> np.ndarray:
        """From the channels' coefficients to those of a tie, and of what a mutual dyad adds."""
        directed = self.network.directed
        return np.stack(
            [channels[0] + channels[1], channels[2]] if directed else [channels[0], 0 * channels[0]]
        )

    def _dense(self) -> tuple[Index, np.ndarray]:
        basis, pairs = self.basis, ClassPairs(self.network, self.basis.row_of)
        limits.check(
            pairs.size * len(basis.dense),
            limits.SAMPLER_CELLS,
            "MCMC needs a table of the similarities of all nodes that differ, and its size",
            "Round the continuous columns, or cut them into bins().",
        )
        if not basis.dense:
            return pairs.index, np.empty((0, 0))
        ends = pairs.members[pairs.spans()[:, ::2]]
        layers = [found[: len(basis.dense)].T for *_, found in basis.listed(ends)]
        return pairs.index, torch.cat(layers).contiguous().numpy()

    def _sparse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        basis, n = self.basis, self.network.n_nodes
        keys = [each.pairs @ way for each in basis.sparse for way in ((n, 1), (1, n))]
        pairs = key_pairs(distinct_keys(np.concatenate([np.empty(0, np.int64), *keys])), n)
        layers = [found[len(basis.dense) :].T for *_, found in basis.listed(pairs)]
        values = torch.cat([basis.x.new_empty(0, len(basis.sparse)), *layers]).contiguous().numpy()
        return np.searchsorted(pairs[:, 0], np.arange(n + 1)), pairs[:, 1].copy(), values

    def at(self, theta: np.ndarray) -> tuple[Weights, Proposal]:
        basis, dependent = self.basis, self.terms.dependent
        forth, mutual = self.design @ theta[~dependent] + self.offset
        ends = (self.features.own @ np.stack([forth[basis.row], forth[basis.column]], 1))[basis.row_of]
        ends += 0 if self.effects is None else self.effects[self.network.person][:, [0, -1]]
        forth = np.r_[forth[: basis.row.start], theta[dependent], [_NEVER] * bool(self.terms.cap)]
        weights = Weights(ends, forth, mutual[: basis.row.start + 1].copy())
        return weights, self._proposal(weights)

    def _proposal(self, weights: Weights) -> Proposal:
        """A pair of classes is proposed about as often as it would be tied without the dependent terms."""
        network, rows = self.network, self.basis.row_of
        pairs = ClassPairs(network, rows if self.effects is None else np.arange(len(rows)))
        exact = pairs.size <= max(_PROPOSAL_ENTRIES, _PROPOSAL_LEVELS * len(rows))
        if not exact:
            levels = weights.ends.sum(1)
            pairs = ClassPairs(
                network, ((levels - levels.min()) / (np.ptp(levels) + 1e-9) * _PROPOSAL_LEVELS).astype(int)
            )
        spans, draws = pairs.spans(), 1 if exact and not self.basis.sparse else _PROPOSAL_DRAWS
        ranks = np.random.default_rng(0).random((draws, pairs.size, 2)) * spans[:, 1::2]
        ends = pairs.members[spans[:, ::2] + ranks.astype(int)].reshape(-1, 2)
        logits, ends = np.empty(len(ends)), ends if network.directed else np.sort(ends, 1)
        kernel.pair_logits(self.features, weights, ends, np.empty_like(weights.forth), logits)
        chances, sizes = special.expit(logits).reshape(draws, -1).mean(0) + 1e-300, spans[:, 1] * spans[:, 3]
        density = 0.95 * chances / (chances @ sizes) + 0.05 / sizes.sum()
        cut, alias = density * sizes * pairs.size, np.empty(pairs.size, np.int64)
        kernel.alias_table(cut, alias, np.empty_like(alias))
        return Proposal(*self._shares, pairs.index, density, cut, alias, spans, pairs.members)

    def advance(
        self,
        at: tuple[Weights, Proposal],
        edges: np.ndarray,
        m: int,
        fixed: int,
        state: np.ndarray,
        samples: int,
        interval: int,
    ) -> tuple[int, np.ndarray]:
        """As ``kernel.advance``; and each sample's statistics (samples, p), less those of no ties."""
        basis, terms, (weights, _) = self.basis, self.terms, at
        size, pair = len(weights.forth), basis.row.start
        out = np.zeros((samples, size + pair + 1 + 2 * basis.n_own))
        memory = no_ties(self.network.n_nodes, self.network.directed, len(edges))
        m = kernel.advance(memory, edges, m, fixed, state, self.features, *at, interval, np.empty(size), out)
        found, forth = np.empty((samples, len(terms))), np.hstack([out[:, :pair], out[:, size + pair + 1 :]])
        found[:, ~terms.dependent] = (
            forth @ self.design[0] + out[:, size : size + pair + 1] @ self.design[1, : pair + 1]
        )
        found[:, terms.dependent] = out[:, pair : pair + terms.dependent.sum()]
        return m, found

    def statistics(self, at: tuple[Weights, Proposal], ties: np.ndarray) -> np.ndarray:
        """(p,) of (m, 2) ties, less those of no ties."""
        edges = np.ascontiguousarray(ties if self.network.directed else np.sort(ties, 1), np.int64)
        return self.advance(at, edges, len(edges), -1, np.zeros(1, np.uint64), 1, 0)[1][0]
