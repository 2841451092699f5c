"""The callback that estimates the covariance Σ of the node effects, by REML."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from torchdyad.latent.algebra import by_blocks
from torchdyad.latent.random import FINE, RandomState
from torchdyad.optim.secant import secant_update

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
            record["covariance"] = likelihood.loss.effects.covariance.tolist()
            if not self.rested:
                record |= {"converged": False, "kkt": math.inf}

    def _step(self, optimizer: Any, likelihood: Any) -> None:
        effects = likelihood.loss.effects
        here, exact = _packed(effects.covariance), optimizer.kkt <= max(self.tol, TOLERANCE)
        theta = optimizer.expanded(optimizer.snapshot.theta)
        # Far out along a separated term, rounding can make its information negative.
        floor = 1e-10 * optimizer.snapshot.reference.diagonal()
        likelihood.state = effects.informed(likelihood.loss.ties, likelihood.state_at(theta), 10 * FINE)
        gradient, information = _score(likelihood.state, optimizer.free, self.ridge[optimizer.free] + floor)
        gap = here - self.visited[-1][0] if self.visited else None
        if gap is None or gap @ information @ gap > _NOISE**2:
            self.visited.append((here, gradient))
        target = _best_covariance(_updated(information, self.visited[-3:]), gradient, here)
        move = target - here
        size = math.sqrt(move @ information @ move)
        small = size <= (TOLERANCE if self.rounds < _PATIENT_ROUNDS else _NOISE)
        self.rested = small and exact
        if not small:
            # Scoring trusts a quadratic, so no variance may more than about triple in a round.
            growth = np.trace(_unpacked(move)) / (2 * np.trace(effects.covariance) + 1)
            optimizer.refresh()
            likelihood.use(replace(effects, covariance=_unpacked(here + move / max(growth, 1))))
            optimizer.restart()
        optimizer.settings["tol"] = self.tol if self.rested else max(self.tol, min(0.3, size / 100))


@torch.inference_mode()
def _score(state: RandomState, free: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The criterion's gradient in the distinct entries of Σ, and its expected Hessian."""
    found, blocks, residuals = state.linear.information, state.point.blocks, state.residuals
    # (Σ + H_i⁻¹)⁻¹, the precision of what a node's ties tell of its effects.
    precisions = blocks - by_blocks(blocks, by_blocks(state.point.variances, blocks))
    information = found.parts.sum(0)[np.ix_(free, free)] + np.diag(ridge)
    unit = np.outer(*[(np.abs(information.diagonal()) + 1e-300) ** -0.5] * 2)
    inverse = np.zeros_like(found.parts[0])
    inverse[np.ix_(free, free)] = np.linalg.pinv(information * unit, 1e-10, hermitian=True) * unit
    solved = torch.tensordot(blocks.new_tensor(inverse), found.leverage, 1)
    left = precisions - torch.stack([(solved * each[:, None]).sum(0) for each in found.leverage.unbind(1)])
    slope = (left.sum(2) - residuals @ residuals.T).cpu().numpy() / 2
    # What θ leaves of a node's information may be overdrawn where it is nearly nothing.
    pairs = torch.tensordot(0.9 * left + 0.1 * precisions, precisions, ([2], [2])).cpu().numpy()
    basis = np.array([_unpacked(row) for row in np.eye(len(slope) * (len(slope) + 1) // 2)])
    hessian = np.einsum("abcd,kbc,lda->kl", pairs, basis, basis) / 2
    values, axes = np.linalg.eigh(hessian + hessian.T)
    values = np.maximum(np.abs(values), 1e-10 * np.abs(values).max() + 1e-12)
    return np.tensordot(basis, slope, 2), (axes * values / 2) @ axes.T


def _updated(information: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """``information`` after secant updates with the last moves, as scoring alone converges slowly."""
    information = information.copy()
    for (start, before), (end, after) in itertools.pairwise(visited):
        if np.abs(end - start).max() < 0.5 * np.abs(end).max():
            secant_update(information, end - start, after - before, trust=10)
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
