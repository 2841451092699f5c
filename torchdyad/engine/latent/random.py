"""Random node effects: u_ij += a_i + b_j with (a_i, b_i) ~ N(0, Σ), or a_i + a_j if undirected.

This is their solver. ``laplace`` has its objective, in the whitened effects z, and ``descent`` its steps.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.latent.algebra import (
    by_blocks,
    by_matrix,
    diagonals,
    inverted,
    pseudo_inverse,
    sandwich,
)
from torchdyad.engine.latent.descent import Descent, Iterate, Known, Point, Secants, forecast
from torchdyad.engine.latent.effects import State
from torchdyad.engine.latent.information import Information, Preconditioner, newton_step, schur_complement
from torchdyad.engine.latent.laplace import Scale, excess_degrees, forecast_variances, point_at, towards_modes
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.latent.unknown import NODES, Posterior, UnknownEffects
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.information import information_cost
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.regions import Sample

# The relative error of the effects' response to θ: in an optimizer's metric, and in results.
ROUGH = 0.03
FINE = 1e-4
# The gradient in θ is corrected for the next step in z, and then errs by less than this share of that step.
_UNCORRECTED = 0.35
# While no term has moved a logit by more, a rough information is as good as a new one.
_UNMOVED = 1e-3
_MOST_KNOWN = 20
_WILD_FORECAST = 4
# Up to so many fixed effects, their whole information can be factorised.
_MOST_FOR_NEWTON = 1200
# Degrees that are off by one tie move the gradient in θ by less than so many standard errors.
_ERRORS_A_TIE = 2


class Linearization(NamedTuple):
    """An information in terms of z: the θ that it is from, dz/dθ (p, s, n), and a preconditioner."""

    theta: np.ndarray | None
    information: Information
    response: Tensor
    precondition: Preconditioner

    @classmethod
    def of(cls, theta: np.ndarray | None, information: Information, scale: Scale) -> "Linearization":
        response = by_matrix(scale.inverse, information.response)
        return cls(
            theta, information, response, Preconditioner(information.features, information.images, scale.root)
        )

    def moved(self, theta: np.ndarray, spreads: np.ndarray) -> float:
        """The most that ``theta`` differs from its own in any term, for a typical difference in that."""
        return math.inf if self.theta is None else float(np.abs((theta - self.theta) * spreads).max())

    def carried(self, slopes: Tensor) -> np.ndarray:
        """(k, p): what (k, s, n) slopes in z add to the gradient in θ, once z has followed them."""
        return (slopes.flatten(1) @ self.response.flatten(1).T).cpu().numpy()


@dataclass(frozen=True, eq=False)
class RandomState(State):
    """A state with the effects that were found.

    Attributes:
        best: (s, n) the z that the next step would reach.
        added: What else the nodes added to their ties: (s, n), or 0.
        known: The best z at the last few θ.
        shifts: (batches, p), which add up to zero. They keep the minibatches' gradients from jumping when
            ``linear`` is made anew, which an optimizer would take for curvature.
    """

    effects: "RandomEffects"
    scale: Scale
    point: Point
    best: Tensor
    linear: Linearization
    secants: Secants
    known: tuple[Known, ...]
    shifts: np.ndarray
    added: Tensor | float

    @property
    def residuals(self) -> Tensor:
        """(s, n): Σ⁻¹ r_i, which stays finite where Σ is singular."""
        return self.point.residuals - excess_degrees(self.point, self.best, self.scale)


@dataclass(frozen=True, eq=False)
class RandomEffects(UnknownEffects[RandomState]):
    """Effects with the (sides, sides) ``covariance`` Σ, integrated out in Laplace's approximation:

    −L(θ) = min_r −L(θ, r) + ½ Σ r_iᵀ Σ⁻¹ r_i + ½ Σ log det(I + Σ H_i), with H_i the information of r_i.

    The best r is found anew at each θ. What is left of the way is allowed for in the value and the gradient,
    to first order. The gradient of the log-determinants needs the H_i before the pass that finds them, so it
    takes their forecast, and counts its miss as error. Thus one pass usually serves a step.

    Attributes:
        metric_sample: The partners that suffice for a metric, if fewer than all do.
        integrated: False drops the prior and the log-determinants, so that the effects are only profiled out.
    """

    covariance: np.ndarray
    metric_sample: Sample | None = None
    integrated: bool = True

    @property
    def priors(self) -> dict[str, np.ndarray]:
        return {NODES: self.covariance}

    def with_priors(self, priors: Mapping[str, np.ndarray]) -> Self:
        return replace(self, covariance=priors[NODES])

    @cached_property
    def root(self) -> np.ndarray:
        values, axes = np.linalg.eigh(self.covariance)
        return axes * np.sqrt(np.maximum(values, 0))

    def dyads(self, ties: Observed, support: np.ndarray | None = None, idle: bool = True) -> DyadSum:
        return ties.dyads.merged(support, ties.marks, idle)

    def metric_dyads(self, ties: Observed) -> DyadSum:
        if self.metric_sample:
            return ties.dyads.sampled(self.metric_sample)
        return self.dyads(ties)

    @torch.inference_mode()
    def evaluate(
        self,
        ties: Observed,
        theta: np.ndarray,
        start: RandomState | None,
        accuracy: float,
        added: Tensor | float | None = None,
    ) -> RandomState:
        """``added`` is what else the nodes add to their ties, (s, n). By default it is as in ``start``."""
        if added is None:
            added = start.added if start else 0.0
        start = self._own(ties, start)
        accuracy = min(accuracy, 2 * _UNCORRECTED)
        if start and start.error <= accuracy and np.array_equal(start.theta, theta):
            return start
        scale = start.scale if start else self._scale(ties)
        batches = ties.dyads.batches
        # A minibatch must be the same dyads at every θ.
        dyads = self.dyads(ties, theta != 0 if batches == 1 else None)
        z = dyads.profiles.averaged(_guess(ties, theta, start)) if start else 0 * ties.placed_degrees
        descent = _descent(ties, dyads, theta, scale, start.linear if start else None, self.integrated, added)
        if (
            start
            and not self.integrated
            and by_matrix(scale.root, z - start.best).abs().max() > _WILD_FORECAST
        ):
            # Without a prior, a forecast from a θ that was far out can be worse than none.
            z = min(
                (0 * z, dyads.profiles.averaged(start.best), z), key=lambda each: _value_at(descent, each)
            )
        if start:
            last = descent.run(z, start.point, start.secants, accuracy / _UNCORRECTED)
        else:
            last = descent.run(z, None, None, accuracy / _UNCORRECTED)

        point = last.point
        near = last.distance <= 2
        best = point.z + last.step if near else point.z
        linear = (
            start.linear if start else _linearized(ties, self, theta, scale, point, best, added, None, ROUGH)
        )
        known, shifts = (start.known, start.shifts) if start else ((), 0 * point.gradients)
        if near or not known:
            known = (*known[1 - _MOST_KNOWN :], (theta, best, min(last.distance, 2)))
        values = np.full(batches, (point.value - (last.length**2 / 2 if near else 0)) / batches)
        gradients = point.gradients + linear.carried(point.slopes) + shifts
        error = last.distance * (_UNCORRECTED if near else 1)
        return RandomState(
            theta=theta,
            values=values,
            gradients=gradients,
            error=error,
            effects=self,
            scale=scale,
            point=point,
            best=best,
            linear=linear,
            secants=last.secants,
            known=known,
            shifts=shifts,
            added=added,
        )

    @torch.inference_mode()
    def minibatch(
        self, ties: Observed, theta: np.ndarray, start: RandomState | None, batch: int
    ) -> tuple[float, np.ndarray]:
        """The effects are taken from their forecast."""
        start = self._own(ties, start) or self.evaluate(ties, theta, None, math.inf)
        dyads = self.dyads(ties)
        parts = ties.dyads.batches
        scale = start.scale
        z = dyads.profiles.averaged(_guess(ties, theta, start))
        at = dyads.predictor(theta, by_matrix(scale.root, z) + start.added)
        expected = NodePasses(dyads).expected(
            at, forecast_variances(start.point, z, scale) if self.integrated else None, batch
        )
        slope = (
            by_matrix(scale.root.T, expected.corrected - ties.placed_degrees / parts)
            + scale.prior * z / parts
        )
        gradient = expected.statistics.cpu().numpy() - ties.statistics / parts
        return math.nan, gradient + start.linear.carried(slope[None])[0] + start.shifts[batch]

    def metric(
        self, ties: Observed, theta: np.ndarray, start: RandomState | None
    ) -> tuple[np.ndarray, RandomState]:
        state = self.evaluate(ties, theta, start, math.inf)
        is_exact = not self.integrated and _allows_newton(ties)
        if state.linear.moved(theta, ties.dyads.model.terms.spreads) > (0 if is_exact else _UNMOVED):
            state = self.informed(ties, state, FINE if is_exact else ROUGH)
        return state.linear.information.parts, state

    @torch.inference_mode()
    def informed(self, ties: Observed, state: RandomState, accuracy: float) -> RandomState:
        """The state with the information at its own θ."""
        point = state.point
        old = state.linear
        linear = _linearized(
            ties, self, state.theta, state.scale, point, state.best, state.added, old, accuracy
        )
        uneven = point.slopes - point.slopes.mean(0)
        shifts = state.shifts + old.carried(uneven) - linear.carried(uneven)
        gradients = point.gradients + linear.carried(point.slopes) + shifts
        return replace(state, gradients=gradients, linear=linear, secants=None, shifts=shifts)

    def reference(self, ties: Observed) -> np.ndarray:
        return self.at_null(ties, ROUGH).parts

    @torch.inference_mode()
    def at_null(self, ties: Observed, accuracy: float) -> Information:
        dyads = self.metric_dyads(ties)
        every = np.arange(len(ties.null))
        at = dyads.predictor(ties.null)
        root = self._scale(ties).root
        return schur_complement(dyads, at, root, every, None, accuracy)

    def metric_cost(self, ties: Observed) -> float:
        exact = self.dyads(ties)
        rough = self.metric_dyads(ties)
        # A new metric also loses what the secant updates have learned of the log-determinants.
        return 4 + (4 + information_cost(exact) / 2) * rough.size / max(exact.size, 1)

    @torch.inference_mode()
    def modes(self, ties: Observed, state: RandomState, accuracy: float) -> np.ndarray:
        """(n, sides): the likeliest effects, given θ and the ties."""
        scale = state.scale
        dyads = self.dyads(ties, state.theta != 0, idle=False)
        z = dyads.profiles.averaged(
            state.best + by_matrix(scale.inverse, self.integrated * towards_modes(state.point))
        )
        last: Iterate = _descent(ties, dyads, state.theta, scale, state.linear, False, state.added).run(
            z, None, None, accuracy
        )
        effects = by_matrix(scale.root, last.point.z + last.step * (last.length <= 1)) + state.added
        return effects.T.cpu().numpy().copy()

    @torch.inference_mode()
    def posterior(
        self, ties: Observed, state: RandomState, modes: np.ndarray, support: np.ndarray
    ) -> Posterior:
        dyads = self.dyads(ties, support | (state.theta != 0), idle=False)
        root = state.scale.root
        at = dyads.predictor(state.theta, root.new_tensor(modes.T))
        terms = np.flatnonzero(support)
        guess = -state.linear.response[torch.from_numpy(terms).to(root.device)]
        information = schur_complement(dyads, at, root, terms, guess, FINE)
        variances = sandwich(root, inverted(root, information.blocks)[0])
        absorbed = information.leverage.flatten(1) @ by_blocks(variances, information.leverage).flatten(1).T
        spread = diagonals(variances).T.cpu().numpy()
        return Posterior(
            modes,
            spread,
            information.response,
            information.parts.sum(0),
            absorbed.cpu().numpy(),
            information.leverage,
        )

    def _scale(self, ties: Observed) -> Scale:
        placed = ties.placed_degrees.new_tensor
        return Scale(placed(self.root), placed(pseudo_inverse(self.root)), self.integrated)

    def _own(self, ties: Observed, state: RandomState | None) -> RandomState | None:
        """A state of another Σ, with the effects shrunk anew as if each node's ties were one observation."""
        if state is None or state.effects is self:
            return state
        scale = self._scale(ties)
        blocks = state.point.blocks
        observation = state.residuals + by_blocks(blocks, by_matrix(state.scale.root, state.best))
        best = by_blocks(inverted(scale.root, blocks)[0], by_matrix(scale.root.T, observation))
        linear = Linearization.of(None, state.linear.information, scale)
        known = ((state.theta, best, 1.0),)
        return replace(
            state,
            error=math.inf,
            effects=self,
            scale=scale,
            best=best,
            linear=linear,
            secants=None,
            known=known,
        )


def _descent(
    ties: Observed,
    dyads: DyadSum,
    theta: np.ndarray,
    scale: Scale,
    linear: Linearization | None,
    laplace: bool,
    added: Tensor | float,
) -> Descent:
    def precondition(slopes: Tensor, inverses: Tensor) -> Tensor:
        # Without a prior some directions are flat, and deflating them from another θ misleads the steps.
        if linear is None or not scale.prior:
            return by_blocks(inverses, slopes)
        return dyads.profiles.averaged(linear.precondition(slopes, inverses))

    def newton(point: Point) -> Tensor:
        at = dyads.predictor(theta, by_matrix(scale.root, point.z) + added)
        return newton_step(passes, at, scale.root, point.blocks, point.slope)

    passes = NodePasses(dyads)
    evaluate = partial(point_at, ties, passes, theta, scale, laplace, added)
    descent = Descent(evaluate, precondition, scale.damp, dyads.placement.resolution)
    if scale.prior:
        return descent

    def ceiling(point: Point) -> float:
        return _ERRORS_A_TIE * float(by_matrix(scale.inverse.T, point.slope).norm())

    return replace(descent, ceiling=ceiling, newton=newton if _allows_newton(ties) else None)


def _allows_newton(ties: Observed) -> bool:
    """Whether the equations of fixed effects are few enough to be solved exactly."""
    return ties.degrees.size <= _MOST_FOR_NEWTON


def _value_at(descent: Descent, z: Tensor) -> float:
    value = descent.evaluate(z, None).value
    return value if math.isfinite(value) else math.inf


def _guess(ties: Observed, theta: np.ndarray, start: RandomState) -> Tensor:
    metric = start.linear.information.parts.sum(0)
    return forecast(start.known, theta, start.linear.response, metric, max(ties.n_edges, 1))


def _linearized(
    ties: Observed,
    effects: RandomEffects,
    theta: np.ndarray,
    scale: Scale,
    point: Point,
    best: Tensor,
    added: Tensor | float,
    old: Linearization | None,
    accuracy: float,
) -> Linearization:
    dyads = effects.metric_dyads(ties)
    at = dyads.predictor(
        theta, by_matrix(scale.root, best) + added + effects.integrated * towards_modes(point)
    )
    guess = None if old is None else -old.response
    information = schur_complement(dyads, at, scale.root, np.arange(len(theta)), guess, accuracy)
    return Linearization.of(theta, information, scale)
