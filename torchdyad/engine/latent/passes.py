"""The sums by node that node effects need, each one pass over the dyads.

Within a pass, effects act on the channels t and d. Results are by side: ties sent, then ties received.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.algebra import by_blocks, diagonals
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.moments import SecondMoments
from torchdyad.engine.sums.profiles import Profiles
from torchdyad.engine.sums.reductions import FirstSums, LogZ, Margins, NodeSums, Products, Reduction


class Expected(NamedTuple):
    """What one pass finds.

    Attributes:
        degrees, blocks: (s, n) and (s, s, n): the means of a node's degrees, and their covariances H_i.
        statistics, corrected: (p,) and (s, n): the gradient of Σ log Z + ½ Σ tr(V_i H_i) in θ and in the
            effects, for the V_i that the pass was given.
    """

    log_z: Tensor
    degrees: Tensor
    blocks: Tensor
    statistics: Tensor
    corrected: Tensor


class NodePasses:
    """Passes over ``dyads``. In two modes a node has one side, and no information on the other.

    Args:
        moments: From means to the second moments that stand for the covariances, if not these.
    """

    def __init__(self, dyads: DyadSum, moments: Callable[[Tensor], Tensor] | None = None) -> None:
        self.moments = moments
        self.dyads = dyads
        self.family = dyads.family
        x = dyads.basis.x
        self.sides = self.family.sides
        second = dyads.network.persons.second
        self._own = None if second is None else torch.stack([x.new_tensor(~second), x.new_tensor(second)])
        self._by_side = self.family.tie_probabilities(torch.eye(self.sides, dtype=x.dtype, device=x.device))
        self._mirror = x.new_tensor(self.family.mirror)[:, None]
        self._n_pairs = self.sides * (self.sides + 1) // 2

    def expected(self, at: Predictor, variances: Tensor | None, batch: int | None) -> Expected:
        """``variances`` are the (s, s, n) V_i, or None for zeros."""
        family = self.family
        profiles = self.dyads.profiles
        sides = self.sides
        if variances is not None:
            by_channel = self._to_channels(self._to_channels(profiles.by_row(variances)).transpose(0, 1))
            terms = family.correction_terms(by_channel.to(profiles.dtype))

        def summand(block: Block, means: Tensor) -> list[Tensor]:
            corrected = means
            if variances is not None:
                work = profiles.scratch("corrected", terms.shape[1], *block.shape)
                corrected = family.corrected_means_(means, block.outer(terms[0], terms[1], work))
            return [self.variances(block, means), corrected, means][: len(reductions)]

        reductions: list[Callable[[Profiles], Reduction]] = [
            partial(Margins, k=self._n_pairs),
            partial(FirstSums, margins=True),
        ]
        if variances is not None:
            reductions.append(partial(Margins, k=sides))
        log_z, blocks, first, *uncorrected = self.dyads.sum(at, summand, LogZ, *reductions, batch=batch)
        p = len(self.dyads.model.terms)
        corrected = self.degrees(first[p:].view(2, sides, -1))
        degrees = self.degrees(uncorrected[0]) if uncorrected else corrected
        return Expected(log_z, degrees, self._blocks(blocks), first[:p], corrected)

    def information(self, at: Predictor, terms: Tensor, batch: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """The information of k ``terms`` (k, k), between them and the effects (k, s, n), and the H_i."""
        pairs = self.family.pairs
        design = self.dyads.basis.design
        with_each = [
            (sign, [pairs.index((min(own, other), max(own, other))) for other in range(len(design))])
            for own, sign in enumerate(self.family.mirror)
        ]
        own, cross, blocks = self.dyads.sum(
            at,
            lambda _, means: [(self.moments or self.family.covariances)(means)] * 3,
            SecondMoments,
            partial(NodeSums, designs=design[:, :, terms], sums=with_each),
            partial(Margins, k=self._n_pairs),
            batch=batch,
        )
        return own[terms][:, terms], self._to_sides(cross.transpose(0, 1)), self._blocks(blocks)

    def between(self, at: Predictor, effects: Tensor, batch: int | None = None) -> Tensor:
        """The information between different nodes' effects, times (k, s, n) ``effects``."""
        products = self._products(effects)
        (by_channel,) = self.dyads.sum(at, lambda *given: [self.variances(*given)], products, batch=batch)
        return self._to_sides(by_channel.transpose(0, 1))

    def quadratic(self, at: Predictor, terms: Tensor, response: Tensor) -> Tensor:
        """(k, k): the information of k terms whose designs include the effects' (k, s, n) ``response``."""
        own, cross, blocks = self.information(at, terms, None)
        # The effects all but cancel a term of nodes. After the sums, only rounding might be left of it.
        is_nodal, as_effects = self._as_effects(terms)
        own = own * ~is_nodal * ~is_nodal[:, None]
        cross = cross * ~is_nodal[:, None, None]
        response = _balanced(response + as_effects, blocks)
        mixed = (
            response.flatten(1)
            @ (2 * cross + by_blocks(blocks, response) + self.between(at, response)).flatten(1).T
        )
        return own + (mixed + mixed.T) / 2

    def _as_effects(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """Which of k terms add only a part for each end of a tie; and those parts (k, s, n), or else 0.

        With waves none does, as a person's attributes may change.
        """
        basis = self.dyads.basis
        design = basis.design[:, :, terms]
        of_pairs = design[:, : basis.row.start].any(1).any(0) | design[2:].any(1).any(0)
        is_nodal = ~of_pairs & (basis.network.actors is None)
        if not is_nodal.any():
            return is_nodal, design.new_zeros(())
        of_tie = design[:2].sum(0) * is_nodal
        x = basis.x[torch.from_numpy(basis.row_of).to(basis.device)]
        parts = torch.stack([x @ of_tie[basis.row], x @ of_tie[basis.column]]).permute(2, 0, 1)
        if self.sides == 1 and self._own is None:
            parts = parts.mean(1, keepdim=True)
        return is_nodal, parts

    def expected_effects(self, at: Predictor, effects: Tensor) -> Tensor:
        """(k, n): the mean of what (k, s, n) ``effects`` add to the outcomes of each node's dyads."""
        margins, products = self.dyads.sum(
            at, lambda _, means: [means, means], partial(Margins, k=self.sides), self._products(effects)
        )
        return (self.degrees(margins) * effects).sum(1) + products[0]

    def of_pairs(self, effects: Tensor, ends: Tensor) -> Tensor:
        """(sides, m, k): what they add to the logits of t and d, between the (2, m) ``ends``."""
        ties = effects[:, :, ends[0]] + effects[:, :, ends[1]].flip(1)
        return (self._by_side @ ties[:, : self.sides]).permute(1, 2, 0)

    def _products(self, effects: Tensor) -> Callable[[Profiles], Products]:
        profiles = self.dyads.profiles
        by_row = self._to_channels(profiles.by_row(effects)) * profiles.sizes
        return partial(Products, vectors=by_row.transpose(0, 1).to(profiles.dtype).contiguous())

    def variances(self, block: Block, means: Tensor) -> Tensor:
        """Those among t and d, in working space."""
        if self.moments:
            return self.moments(means)[: self._n_pairs]
        return self.family.variances_(means, block.profiles.scratch("variances", self._n_pairs, *block.shape))

    def _to_channels(self, by_side: Tensor) -> Tensor:
        """(..., s, rows) → (..., channels, rows)."""
        if self._own is not None:
            return (by_side * self.dyads.profiles.by_row(self._own)).sum(-2, keepdim=True)
        return by_side if self.sides == 1 else self._by_side @ by_side

    def _to_sides(self, by_channel: Tensor) -> Tensor:
        if self._own is not None:
            return by_channel * self._own
        return by_channel if self.sides == 1 else self._by_side @ by_channel

    def degrees(self, margins: Tensor) -> Tensor:
        """(s, n), from ``Margins`` of the means."""
        return self._to_sides(torch.addcmul(margins[0], margins[1], self._mirror))

    def _blocks(self, margins: Tensor) -> Tensor:
        first, second = margins if self.sides == 1 else margins[:, [0, 1, 1, 2]]
        shape = self.sides, self.sides, -1
        blocks = torch.addcmul(first.view(shape), second.view(shape), self._mirror * self._mirror[:, None])
        return self._to_sides(self._to_sides(blocks).transpose(0, 1))


def _balanced(effects: Tensor, blocks: Tensor) -> Tensor:
    """(k, s, n) effects with the same sums on every tie, and least where the (s, s, n) ``blocks`` are great.

    What all senders gain, all receivers may lose.
    """
    if len(blocks) == 1:
        return effects
    weights = diagonals(blocks)
    signs = weights.new_tensor([[1.0], [-1.0]])
    shift = (effects * weights * signs).sum((1, 2), keepdim=True) / (weights.sum() + 1e-300)
    return effects - shift * signs
