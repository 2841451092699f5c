"""Penalties on θ. They work on float64 NumPy arrays: p is small, and the host is quicker at that size."""

import copy
from typing import Self

import numpy as np

from torchdyad.optim.subproblem import active_set, semismooth_newton


class Penalty:
    """A convex penalty. A subclass needs ``value`` and ``prox``.

    Attributes:
        weights: (p,) the adaptive weights a_k; 0 marks an unpenalised term.
        groups: (p,) a number for each term, shared by the levels of one factor.
    """

    weights: np.ndarray
    groups: np.ndarray

    def value(self, theta: np.ndarray) -> float:
        """The penalty at λ = 1."""
        raise NotImplementedError(f"{type(self).__name__} must implement value(theta).")

    def prox(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """argmin_x Σ (x_k − θ_k)² / (2 step_k) + value(x). ``step`` is (p,), and equal within a group."""
        raise NotImplementedError(f"{type(self).__name__} must implement prox(theta, step).")

    def bind(self, weights: np.ndarray, groups: np.ndarray) -> Self:
        """A copy for one problem."""
        bound = copy.copy(self)
        bound.weights = weights
        bound.groups = np.unique(groups, return_inverse=True)[1]
        return bound

    def steps(self, metric: np.ndarray) -> np.ndarray:
        """(p,) step sizes for ``prox`` that suit the (p, p) ``metric``."""
        return 1 / np.bincount(self.groups, metric.diagonal())[self.groups]

    def minimize(self, metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray, lam: float) -> np.ndarray:
        """The prox in a full metric: argmin_x gradientᵀ(x − θ) + ½ (x − θ)ᵀ metric (x − θ) + λ value(x)."""
        return semismooth_newton(
            metric,
            gradient,
            theta,
            lambda x: lam * self.value(x),
            lambda x, step: self.prox(x, lam * step),
            self.steps(metric),
            self.groups,
        )


class Lasso(Penalty):
    """Σ a_k |θ_k|."""

    def value(self, theta: np.ndarray) -> float:
        return float(self.weights @ np.abs(theta))

    def prox(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.sign(theta) * np.maximum(np.abs(theta) - step * self.weights, 0)

    def minimize(self, metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray, lam: float) -> np.ndarray:
        if type(self).prox is not Lasso.prox:
            return super().minimize(metric, gradient, theta, lam)
        return active_set(metric, gradient, theta, lam * self.weights)


class GroupLasso(Penalty):
    """Σ_g b_g ‖θ_g‖, which selects all levels of a factor together.

    b_g = √(size of g) / ‖1 / a_g‖, so that a group of one term has its lasso weight.
    """

    def bind(self, weights: np.ndarray, groups: np.ndarray) -> Self:
        bound = super().bind(weights, np.where(weights > 0, groups, -1 - np.arange(len(weights))))
        with np.errstate(divide="ignore"):
            bound._group_weights = np.sqrt(np.bincount(bound.groups)) / bound._norms(1 / weights)
        return bound

    _group_weights: np.ndarray

    def _norms(self, theta: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self.groups, theta**2))

    def value(self, theta: np.ndarray) -> float:
        return float(self._group_weights @ self._norms(theta))

    def prox(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        norms = self._norms(theta)[self.groups]
        return theta * (
            np.maximum(norms - step * self._group_weights[self.groups], 0) / np.where(norms > 0, norms, 1)
        )


class Ridge(Penalty):
    """½ Σ a_k θ_k²."""

    def value(self, theta: np.ndarray) -> float:
        return float(self.weights @ theta**2) / 2

    def prox(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return theta / (1 + step * self.weights)

    def minimize(self, metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray, lam: float) -> np.ndarray:
        ridge = lam * self.weights
        return active_set(metric + np.diag(ridge), gradient + ridge * theta, theta, np.zeros_like(theta))


PENALTIES: dict[str, type[Penalty]] = {"lasso": Lasso, "group_lasso": GroupLasso}
