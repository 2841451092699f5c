"""The likelihood with the node effects integrated out, in Laplace's approximation."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchdyad.model.likelihood import Likelihood
from torchdyad.model.mixed.descent import Descent, Forecast, Point
from torchdyad.model.mixed.information import Information, by_blocks, pseudo_inverse
from torchdyad.model.mixed.passes import NodePasses, TwoModePasses, inverted, sandwich

# The relative error of the effects' response to θ: in an optimizer's metric, and in results.
_ROUGH, _FINE = 0.03, 1e-4
_PLACED = ("passes", "_descent")


class MixedLikelihood(Likelihood):
    """−L(θ) = min_r −L(θ, r) + ½ Σ r_iᵀ Σ⁻¹ r_i + ½ Σ log det(I + Σ H_i), with H_i the information of r_i.

    The best r is found anew at each θ. An optimizer calls ``settle`` first, and says how exactly. What is
    left is allowed for in the value and the gradient, to first order, so one pass usually serves a step.

    Attributes:
        covariance: Σ, (sides, sides).
    """

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._information: Information | None = None
        self._point: Point | None = None
        self._settled = self._informed = b""
        self._best, self._slack, self._value = np.empty(0), math.inf, math.nan
        self._use(np.eye(len(self.network.roles)))

    def _marks(self) -> np.ndarray:
        return self.observed.degrees

    def _moved(self, regrouped: bool) -> None:
        super()._moved(regrouped)
        self._settled = self._informed = b""
        for name in _PLACED:
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in _PLACED}

    @cached_property
    def passes(self) -> NodePasses:
        return (TwoModePasses if self.network.two_mode else NodePasses)(self)

    @cached_property
    def counts(self) -> np.ndarray:
        """(P,) the nodes in each profile."""
        return self.basis.counts.cpu().numpy()

    @property
    def covariance(self) -> np.ndarray:
        return self._covariance

    @covariance.setter
    def covariance(self, covariance: np.ndarray) -> None:
        if not np.array_equal(covariance, self._covariance):
            self._use(covariance)

    def _use(self, covariance: np.ndarray) -> None:
        point = self._point
        if point is not None:
            pull = self.residuals + by_blocks(point.blocks, self._effects(self._best))
        values, axes = np.linalg.eigh(covariance)
        self._covariance, self._root = covariance, axes * np.sqrt(np.maximum(values, 0))
        self._settled = self._informed = b""
        for name in ("_descent", "_response", "_forecast", "reference"):
            self.__dict__.pop(name, None)
        if point is not None:
            # Shrink the effects anew, as if each node's ties were one normal observation of them.
            self._best = by_blocks(inverted(self._root, point.blocks)[0], self._whitened(pull))
            self._forecast.add(point.theta, self._best, 1.0)

    def settle(self, theta: np.ndarray, accuracy: float) -> float:
        """Bring the effects within ``accuracy`` standard errors of their best at θ. Returns what is left."""
        self._look()
        if self._settled == theta.tobytes() and self._slack <= accuracy:
            return self._slack
        accuracy = min(accuracy, 1.0)
        point, step, slack = self._descent.run(
            partial(self._pass, theta.copy()), self._guess(theta), accuracy
        )
        near = slack <= 1
        self._point, self._best = point, point.z + step if near else point.z
        self._settled, self._slack, self._value = theta.tobytes(), slack, point.value - near * slack**2 / 2
        if near:
            self._forecast.add(point.theta, self._best, slack)
        if self._information is None:
            self._inform(_ROUGH)
        return slack

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        """−L and its gradient, or a minibatch's part of them.

        Away from the settled θ, a minibatch takes the effects from their forecast, and has no value.
        """
        if batch is None:
            self.settle(theta, self.tolerance / 10)
            values, gradients = zip(
                *(self.evaluate(theta, part) for part in range(self.batches)), strict=True
            )
            return sum(values), np.sum(gradients, 0)
        point = self._last
        if self._settled == theta.tobytes():
            value, gradient, slope = self._value / self.batches, point.gradients[batch], point.slopes[batch]
        else:
            z, value = self._guess(theta), math.nan
            statistics, degrees = self.passes.tilted(
                self.potentials(theta, self._effects(z)), point.variances, batch
            )
            gradient, slope = self._slopes(z, statistics, degrees, self.batches)
        return value, gradient + slope @ self._response + self._balance[batch]

    def curvature(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """The information of θ, exact enough for a metric; or one minibatch's part of it."""
        if self._informed != theta.tobytes():
            self.settle(theta, 1.0)
            self._inform(_ROUGH)
        information = self.information
        return information.matrix if batch is None else information.parts[batch]

    metric = curvature

    @cached_property
    def curvature_cost(self) -> float:
        # A new metric also loses what the secant updates have learned of the log-determinants.
        return 8 + Likelihood.curvature_cost.func(self) / 2  # type: ignore[attr-defined]

    @cached_property
    def reference(self) -> np.ndarray:
        at = self.potentials(self.null)
        return Information(self.passes, at, self._root, self._features, None, _ROUGH).matrix

    @property
    def information(self) -> Information:
        """The last that was computed."""
        assert self._information is not None
        return self._information

    @property
    def residuals(self) -> np.ndarray:
        """(P, sides): Σ⁻¹ r_i at the settled θ, which stays finite where Σ is singular."""
        found = self._last.residuals
        gap = (self._best - self._whitened(found)).reshape(found.shape) / self._weights
        return found + gap @ pseudo_inverse(self._root)

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, Information]:
        """What an estimate of Σ needs: (P, s, s) (Σ + H_i⁻¹)⁻¹, and the exact information."""
        self.settle(theta, 1.0)
        self._inform(_FINE * 10)
        blocks = self._last.blocks
        return blocks - blocks @ self._last.variances @ blocks, self.information

    def modes(self, theta: np.ndarray) -> np.ndarray:
        """(n, sides): the likeliest effects, given θ and the ties."""
        self.settle(theta, 1.0)
        descent = Descent(self._descent.precondition, self._damp, self.resolution)
        start = self._best + (self._towards_modes() @ pseudo_inverse(self._root).T * self._weights).ravel()
        point, step, slack = descent.run(partial(self._pass, theta, laplace=False), start, self.tolerance)
        return self._effects(point.z + step * (slack <= 1))[self.basis.profile]

    def uncertainty(self, theta: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the ``modes``: the information (p, p), and by node V_i (n, s, s) and dr_i/dθ (n, s, p)."""
        at, profile = self.potentials(theta, modes[self.basis.first]), self.basis.profile
        found = Information(self.passes, at, self._root, self._features, self.information.response, _FINE)
        variances = sandwich(self._root.T, inverted(self._root, found.blocks)[0])
        return found.matrix, variances[profile], found.response[profile]

    def _pass(self, theta: np.ndarray, z: np.ndarray, laplace: bool = True) -> Point:
        """The objective; without ``laplace``, it lacks the log-determinants and the gradient in θ."""
        root, effects = self._root, self._effects(z)
        at = self.potentials(theta, effects)
        log_z, expected, blocks = self.passes.moments(at)
        inverses, log_dets = inverted(root, blocks)
        variances = sandwich(root.T, inverses)
        value = log_z - theta @ self.statistics - self.counts @ (effects * self._degrees).sum(1) + z @ z / 2
        if laplace:
            parts = [self.passes.tilted(at, variances, batch) for batch in range(self.batches)]
            value += self.counts @ log_dets / 2
        else:
            parts = [(self.statistics, expected)]
        gradients, slopes = map(
            np.array, zip(*(self._slopes(z, *part, len(parts)) for part in parts), strict=True)
        )
        tilted = np.sum([degrees for _, degrees in parts], 0)
        if laplace:
            # The log-determinants' own curvature, from fourth cumulants taken to be like the second.
            own, skew = blocks.diagonal(0, 1, 2) + 1e-300, _skew(blocks, expected)
            extra = skew * (tilted - expected) - (skew * own * variances.diagonal(0, 1, 2)) ** 2 / 2
            stretch = np.sqrt(np.clip(1 + extra / own, 0.5, 100))
            inverses = inverted(root, blocks * stretch[:, None] * stretch[:, :, None])[0]
        residuals = self._degrees - tilted
        return Point(
            theta, z, float(value), gradients, slopes, inverses, expected, residuals, blocks, variances
        )

    def _slopes(
        self, z: np.ndarray, statistics: np.ndarray, degrees: np.ndarray, parts: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in θ and z of one of ``parts`` parts, from its expected statistics and degrees."""
        return statistics - self.statistics / parts, self._whitened(
            degrees - self._degrees / parts
        ) + z / parts

    def _inform(self, accuracy: float) -> None:
        point, old = self._last, self._information
        before, guess = (None, None) if old is None else (self._response, old.response)
        at = self.potentials(point.theta, self._effects(self._best) + self._towards_modes())
        self._information = Information(self.passes, at, self._root, self._features, guess, accuracy)
        self._informed = point.theta.tobytes()
        for name in ("_descent", "_response"):
            self.__dict__.pop(name, None)
        if before is not None:
            # The minibatches' gradients must not jump, or the optimizer would take that for curvature.
            self._balance += (point.slopes - point.slopes.mean(0)) @ (before - self._response)

    def _towards_modes(self) -> np.ndarray:
        """(P, s): about how far the modes lie from the best effects. The objective curves as L does there."""
        point = self._last
        skew = _skew(point.blocks, point.expected)
        return np.sign(skew) * np.log1p(np.abs(skew) * point.variances.diagonal(0, 1, 2) / 2)

    def _guess(self, theta: np.ndarray) -> np.ndarray:
        if self._information is None:
            return self._forecast.first
        return self._forecast.at(theta, self._response, self._information.matrix, max(self.n_edges, 1))

    def _effects(self, z: np.ndarray) -> np.ndarray:
        return z.reshape(len(self.counts), -1) @ self._root.T / self._weights

    def _whitened(self, slopes: np.ndarray) -> np.ndarray:
        """A gradient in a node's effects (P, s), as one in z."""
        return (slopes @ self._root * self._weights).ravel()

    def _damp(self, step: np.ndarray) -> np.ndarray:
        """Expected degrees are exponential in the effects, so a long step should be its logarithm."""
        sizes = np.abs(self._effects(step)).max(1, keepdims=True) + 1e-300
        return (step.reshape(len(sizes), -1) * np.where(sizes > 0.1, np.log1p(sizes) / sizes, 1)).ravel()

    @property
    def _last(self) -> Point:
        assert self._point is not None
        return self._point

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.sqrt(self.counts)[:, None]

    @cached_property
    def _degrees(self) -> np.ndarray:
        return self.observed.degrees[self.basis.first]

    @cached_property
    def _balance(self) -> np.ndarray:
        return np.zeros((self.batches, len(self.model.terms)))

    @cached_property
    def _features(self) -> np.ndarray:
        x = self.basis.x.cpu().numpy()
        x = np.column_stack([x[:, 0], x[:, 1:] - x[:, 1:].mean(0)]) * self._weights
        x /= np.linalg.norm(x, axis=0) + 1e-300
        values, axes = np.linalg.eigh(x.T @ x)
        return x @ (axes[:, values > 1e-8] / np.sqrt(values[values > 1e-8]))

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast(np.zeros(self._degrees.size))

    @cached_property
    def _response(self) -> np.ndarray:
        """(P·s, p): dz/dθ."""
        response = pseudo_inverse(self._root) @ self.information.response * self._weights[:, None]
        return response.reshape(-1, response.shape[-1])

    @cached_property
    def _descent(self) -> Descent:
        known = self._information
        precondition = known.preconditioner(self._root) if known else _by_diagonal
        return Descent(precondition, self._damp, self.resolution)


def _by_diagonal(slope: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    return by_blocks(inverses, slope)


def _skew(blocks: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(P, s): the mean of 1 − 2p over a node's ties, which is near 1 for most and −1 for one tied to all."""
    return np.clip(2 * blocks.diagonal(0, 1, 2) / (expected + 1e-300) - 1, -1, 1)
