"""The callback that estimates the covariance Σ of the node effects, by REML."""

import math
from typing import Any

import numpy as np
import pytorch_lightning as pl

from torchdyad.model.mixed import MixedLikelihood

# In standard errors of Σ.
TOLERANCE = 1e-3
# The score is itself approximate. Shorter moves tell nothing of its slope, and in the end they suffice.
_NOISE, _PATIENT_ROUNDS = 0.01, 12
_MOST_ROUNDS = 100


class EstimateCovariance(pl.Callback):
    """Whenever θ has converged, takes a scoring step for Σ and lets θ go on, until Σ rests too.

    It minimises −L(θ̂) + ½ log det S, with S the information of θ. The record of the stage gains
    ``covariance``, and counts as converged only if Σ is. Put it before ``LambdaPath``.

    Args:
        ridge: (p,) what a ridge penalty adds to the diagonal of S.
    """

    def __init__(self, ridge: np.ndarray) -> None:
        self.ridge, self.rested, self.rounds = ridge, False, 0
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.tol, module.held = module.optimizer.settings["tol"], True
        module.optimizer.settings["tol"] = max(self.tol, 0.3)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        optimizer, likelihood = module.optimizer, module.likelihood
        if optimizer.converged and not self.rested and self.rounds < _MOST_ROUNDS:
            self.rounds += 1
            self._step(optimizer, likelihood)
        elif optimizer.finished:
            module.held = False
            record = module.record()
            record["covariance"] = likelihood.covariance.tolist()
            if not self.rested:
                record |= {"converged": False, "kkt": math.inf}

    def _step(self, optimizer: Any, likelihood: MixedLikelihood) -> None:
        here, exact = _packed(likelihood.covariance), optimizer.kkt <= max(self.tol, TOLERANCE)
        theta = optimizer.expanded(optimizer.anchor.theta)
        # Far out along a separated term, rounding can make its information negative.
        floor = 1e-10 * optimizer.anchor.reference.diagonal()
        gradient, information = _score(likelihood, theta, optimizer.free, self.ridge[optimizer.free] + floor)
        gap = here - self.visited[-1][0] if self.visited else None
        if gap is None or gap @ information @ gap > _NOISE**2:
            self.visited.append((here, gradient))
        target = _best_covariance(_bent(information, self.visited[-3:]), gradient, here)
        move = target - here
        size = math.sqrt(move @ information @ move)
        small = size <= (TOLERANCE if self.rounds < _PATIENT_ROUNDS else _NOISE)
        self.rested = small and exact
        if not small:
            # Scoring trusts a quadratic, so no variance may more than about triple in a round.
            growth = np.trace(_unpacked(move)) / (2 * np.trace(likelihood.covariance) + 1)
            optimizer.refresh()
            likelihood.covariance = _unpacked(here + move / max(growth, 1))
            optimizer.restart()
        optimizer.settings["tol"] = self.tol if self.rested else max(self.tol, min(0.3, size / 100))


def _score(
    likelihood: MixedLikelihood, theta: np.ndarray, free: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The criterion's gradient in the distinct entries of Σ, and its expected Hessian."""
    precisions, found = likelihood.scores(theta)
    counts, residuals, sides = likelihood.counts, likelihood.residuals, precisions.shape[1]
    information = found.matrix[np.ix_(free, free)] + np.diag(ridge)
    unit = (np.abs(information.diagonal()) + 1e-300) ** -0.5
    leverage = found.leverage[:, :, free] * unit
    inverse = np.linalg.pinv(information * np.outer(unit, unit), 1e-10, hermitian=True)
    spent = (leverage.reshape(-1, len(free)) @ inverse).reshape(leverage.shape) @ leverage.transpose(0, 2, 1)
    left = precisions - spent
    basis = np.array([_unpacked(row) for row in np.eye(sides * (sides + 1) // 2)])
    slope = np.tensordot(counts, left - residuals[:, :, None] * residuals[:, None], 1) / 2
    # What θ leaves of a node's information may be overdrawn where it is nearly nothing.
    pairs = np.tensordot(counts[:, None, None] * (0.9 * left + 0.1 * precisions), precisions, (0, 0))
    hessian = np.einsum("abcd,kbc,lda->kl", pairs, basis, basis) / 2
    values, axes = np.linalg.eigh(hessian + hessian.T)
    values = np.maximum(np.abs(values), 1e-10 * np.abs(values).max() + 1e-12)
    return np.tensordot(basis, slope, 2), (axes * values / 2) @ axes.T


def _bent(information: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """``information`` after BFGS updates with the last moves, as scoring alone converges slowly."""
    for (start, before), (end, after) in zip(visited, visited[1:], strict=False):
        move, change = end - start, after - before
        predicted = information @ move
        seen, expected = change @ move, predicted @ move
        if 0.1 * expected < seen < 10 * expected and np.abs(move).max() < 0.5 * np.abs(end).max():
            information = (
                information + np.outer(change, change) / seen - np.outer(predicted, predicted) / expected
            )
    return information


def _best_covariance(hessian: np.ndarray, gradient: np.ndarray, here: np.ndarray) -> np.ndarray:
    """The least point of a quadratic among the positive semi-definite matrices."""
    pull = hessian @ here - gradient
    free = np.linalg.solve(hessian, pull)
    if len(free) == 1:
        return np.maximum(free, 0)
    if np.linalg.eigvalsh(_unpacked(free))[0] >= 0:
        return free
    # Otherwise it has rank one. For each direction the best length is known, so search the angle.
    angle, span = 0.0, np.pi / 2
    for _ in range(5):
        angles = angle + np.linspace(-span, span, 201)
        rays = np.stack([np.cos(angles) ** 2, np.cos(angles) * np.sin(angles), np.sin(angles) ** 2], 1)
        curvatures = ((rays @ hessian) * rays).sum(1)
        best = np.argmax(rays @ pull / np.sqrt(curvatures))
        angle, span = angles[best], span / 50
    return rays[best] * max(rays[best] @ pull, 0) / curvatures[best]


def _packed(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix))]


def _unpacked(entries: np.ndarray) -> np.ndarray:
    return entries.reshape(1, 1) if len(entries) == 1 else entries[[0, 1, 1, 2]].reshape(2, 2)
