"""Random intercepts of blocks, u_ij += c_b with c_b ~ N(0, τ²), around any random effects of their nodes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.latent.effects import State
from torchdyad.engine.latent.information import Information
from torchdyad.engine.latent.random import FINE, RandomEffects, RandomState
from torchdyad.engine.latent.unknown import BLOCKS, NODES, Posterior, UnknownEffects
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed

_MOST_STEPS = 60
# The gradient in θ is corrected for the next step in c, and then errs by less than this share of that step.
_UNCORRECTED = 0.35


class Blocks:
    """Sums by block. An intercept is half an effect on each side of each of its nodes."""

    def __init__(self, ties: Observed) -> None:
        degrees = ties.placed_degrees
        codes = ties.dyads.network.persons.block_codes
        self.codes = torch.from_numpy(codes).to(degrees.device)
        self.size = int(codes.max()) + 1
        self.intercepts = degrees.new_tensor(ties.dyads.model.terms.intercepts)

    def sum(self, values: Tensor) -> Tensor:
        """(..., s, n) → (..., B)."""
        return values.new_zeros(*values.shape[:-2], self.size).index_add_(-1, self.codes, values.sum(-2) / 2)

    def of_edges(self, by_term: Tensor) -> Tensor:
        """(p, ...) → (...). Blocks are independent, so within one, its intercept acts as `edges` does."""
        return torch.tensordot(self.intercepts, by_term, 1)


@dataclass(frozen=True, eq=False)
class BlockState(State):
    """A state with the intercepts that were found.

    Attributes:
        nodes: That of the nodes' effects, given the intercepts ``used``.
        best, residuals: (B,) where the next step would take them, and the ties beyond expectation there.
        curvatures, cross: (B,) and (p, B), their information and that with θ, once the nodes have responded.
    """

    effects: "BlockEffects"
    nodes: RandomState
    used: Tensor
    best: Tensor
    residuals: Tensor
    curvatures: Tensor
    cross: Tensor


@dataclass(frozen=True, eq=False)
class BlockEffects(UnknownEffects[BlockState]):
    """Intercepts of blocks with the ``variance`` τ², around the effects of their ``nodes``.

    The intercepts are at their modes, with the nodes' effects integrated out. Their log-determinants are in
    the reported L, and do not move θ: lme4's ``nAGQ=0``.

    Attributes:
        with_nodes: Whether Σ is estimated. Otherwise it is zero.
    """

    nodes: RandomEffects
    variance: float
    with_nodes: bool

    @property
    def priors(self) -> dict[str, np.ndarray]:
        own = {BLOCKS: np.array([[self.variance]])}
        return self.nodes.priors | own if self.with_nodes else own

    def with_priors(self, priors: Mapping[str, np.ndarray]) -> Self:
        nodes = replace(self.nodes, covariance=priors.get(NODES, self.nodes.covariance))
        return replace(self, nodes=nodes, variance=priors[BLOCKS].item())

    def dyads(self, ties: Observed, support: np.ndarray | None = None, idle: bool = True) -> DyadSum:
        return self.nodes.dyads(ties, support, idle)

    def metric_cost(self, ties: Observed) -> float:
        return self.nodes.metric_cost(ties)

    def variances(self, curvatures: Tensor) -> Tensor:
        """(B,) those of the intercepts, given the ties."""
        return self.variance / (1 + self.variance * curvatures)

    @torch.inference_mode()
    def evaluate(
        self, ties: Observed, theta: np.ndarray, start: BlockState | None, accuracy: float
    ) -> BlockState:
        accuracy = min(accuracy, 2 * _UNCORRECTED)
        if start and start.effects is self and start.error <= accuracy and np.array_equal(start.theta, theta):
            return start
        blocks = Blocks(ties)
        variance = self.variance
        nodes, used = (start.nodes, start.used) if start else (None, blocks.intercepts.new_zeros(blocks.size))
        best = used
        if start:
            moved = used.new_tensor(theta - start.theta) @ start.cross
            best = self.variances(start.curvatures) * (
                start.residuals + start.curvatures * start.best - moved
            )
        for _ in range(_MOST_STEPS):
            if nodes:
                z = nodes.best + blocks.of_edges(nodes.linear.response) * (best - used)[blocks.codes]
                nodes = replace(nodes, error=math.inf, best=z, known=((nodes.theta, z, 1.0),))
            used = best
            nodes = self.nodes.evaluate(ties, theta, nodes, accuracy / 2, used[blocks.codes] / 2)
            residuals, curvatures, cross = _slopes(blocks, nodes)
            step = (variance * residuals - used) / (1 + variance * curvatures)
            length = math.sqrt(float(step**2 @ (curvatures + 1 / max(variance, 1e-300))))
            # Expected ties are exponential in an intercept, so a long step should be its logarithm.
            best = used + torch.where(step.abs() > 0.1, step.sign() * step.abs().log1p(), step)
            if not accuracy / 2 < _UNCORRECTED * length < math.inf:
                break
        assert nodes is not None
        value = nodes.values.sum() + float(used @ used) / max(2 * variance, 1e-300) - length**2 / 2
        gradient = nodes.gradients.sum(0) + (cross @ step).cpu().numpy()
        parts = ties.dyads.batches
        return BlockState(
            theta,
            np.full(parts, value / parts),
            np.tile(gradient / parts, (parts, 1)),
            nodes.error + _UNCORRECTED * length,
            self,
            nodes,
            used,
            best,
            residuals - curvatures * step,
            curvatures,
            cross,
            rest=float((variance * curvatures).log1p().sum()) / 2,
        )

    def minibatch(
        self, ties: Observed, theta: np.ndarray, start: BlockState | None, batch: int
    ) -> tuple[float, np.ndarray]:
        """An intercept binds all dyads of its block, so each minibatch is an equal share of the whole."""
        return math.nan, self.evaluate(ties, theta, start, start.error if start else math.inf).gradients[
            batch
        ]

    def metric(
        self, ties: Observed, theta: np.ndarray, start: BlockState | None
    ) -> tuple[np.ndarray, BlockState]:
        state = self.informed(ties, self.evaluate(ties, theta, start, math.inf), 10 * FINE)
        return self.information(Blocks(ties), state.nodes.linear.information).parts, state

    @torch.inference_mode()
    def informed(self, ties: Observed, state: BlockState, accuracy: float) -> BlockState:
        nodes = self.nodes.informed(ties, state.nodes, accuracy)
        _, curvatures, cross = _slopes(Blocks(ties), nodes)
        return replace(state, nodes=nodes, curvatures=curvatures, cross=cross)

    @torch.inference_mode()
    def information(self, blocks: Blocks, of_nodes: Information) -> Information:
        """The information ``of_nodes``, once the intercepts have responded too."""
        cross = blocks.sum(of_nodes.leverage)
        response = -cross * self.variances(blocks.of_edges(cross).clamp(min=0))
        whole = of_nodes.parts.sum(0) + (response @ cross.T).cpu().numpy()
        by_node = response[:, None, blocks.codes]
        return of_nodes._replace(
            parts=np.tile(whole / len(of_nodes.parts), (len(of_nodes.parts), 1, 1)),
            response=of_nodes.response + by_node * (0.5 + blocks.of_edges(of_nodes.response)),
            leverage=of_nodes.leverage + by_node * blocks.of_edges(of_nodes.leverage),
        )

    def reference(self, ties: Observed) -> np.ndarray:
        return self.information(Blocks(ties), self.nodes.at_null(ties, 10 * FINE)).parts

    def modes(self, ties: Observed, state: BlockState, accuracy: float) -> np.ndarray:
        """The nodes' effects, each with half of its block's intercept."""
        return self.nodes.modes(ties, self.evaluate(ties, state.theta, state, accuracy).nodes, accuracy)

    @torch.inference_mode()
    def posterior(
        self, ties: Observed, state: BlockState, modes: np.ndarray, support: np.ndarray
    ) -> Posterior:
        blocks = Blocks(ties)
        wider = support | (ties.dyads.model.terms.intercepts != 0)
        state = self.evaluate(ties, state.theta, state, 1e-4)
        own = self.nodes.posterior(ties, state.nodes, modes, wider)
        kept = np.flatnonzero(support[wider])
        blocks.intercepts = blocks.intercepts[torch.from_numpy(wider).to(blocks.codes.device)]
        given = state.nodes.linear.information._replace(
            parts=own.information[None], response=own.response, leverage=own.leverage
        )
        with_blocks = self.information(blocks, given)
        cross = blocks.sum(own.leverage)
        variances = self.variances(blocks.of_edges(cross))
        block = np.ix_(kept, kept)
        return own._replace(
            response=with_blocks.response[kept],
            leverage=with_blocks.leverage[kept],
            information=with_blocks.parts[0][block],
            absorbed=own.absorbed[block],
            blocks=(
                state.best.cpu().numpy(),
                variances.cpu().numpy(),
                (-cross * variances)[kept].cpu().numpy(),
            ),
        )


def _slopes(blocks: Blocks, nodes: RandomState) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals, curvatures and cross of ``BlockState``, at the intercepts that ``nodes`` was given."""
    point = nodes.point
    linear = nodes.linear
    residuals = blocks.sum(point.residuals) - 2 * blocks.sum(blocks.of_edges(linear.response) * point.slope)
    cross = blocks.sum(linear.information.leverage)
    # The information is from an earlier θ. What the nodes' effects add to its inverse has not changed since.
    then, now = (blocks.sum(each.sum(0)) + 1e-100 for each in (linear.information.blocks, point.blocks))
    earlier = blocks.of_edges(cross).clamp(1e-3 * then, then)
    curvatures = 1 / (1 / now + (1 / earlier - 1 / then))
    return residuals, curvatures, cross * (curvatures / earlier)
