"""The callback that estimates the covariance Σ of the node effects, and any τ² of the blocks, by REML."""

import itertools
import math
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.engine.latent.algebra import by_blocks, diagonals
from torchdyad.engine.latent.blocks import Blocks, BlockState
from torchdyad.engine.latent.random import FINE, RandomState
from torchdyad.engine.latent.unknown import BLOCKS, NODES, UnknownEffects
from torchdyad.engine.sums.observed import Observed
from torchdyad.optim.proximal import ProximalOptimizer
from torchdyad.optim.secant import secant_update
from torchdyad.training.module import DyadModule

# In standard errors of Σ.
TOLERANCE = 1e-3
# The score is itself approximate. Shorter moves tell nothing of its slope, and in the end they suffice.
_NOISE = 0.01
_PATIENT_ROUNDS = 12
_MOST_ROUNDS = 100
WIDEST_SD = 15.0
"""Effects that vary more on the scale of logits are running off, and each round then takes longer."""


class EstimateCovariance(pl.Callback):
    """Whenever θ has converged, takes a scoring step for Σ and lets θ go on, until Σ rests too.

    It minimises −L(θ̂) + ½ log det S, with S the information of θ. The record of the stage gains
    ``variances``, and counts as converged only if Σ is. Put it before ``LambdaPath``.

    Args:
        ridge: (p,) what a ridge penalty adds to the diagonal of S.
        widest_sd: It gives up before a step that would make an SD greater.
    """

    def __init__(self, ridge: np.ndarray, widest_sd: float = WIDEST_SD) -> None:
        self.ridge = ridge
        self.widest_sd = widest_sd
        self.ran_off = False
        self.rested = False
        self.rounds = 0
        # In standard errors of Σ: the last step, and all steps since θ's information was computed.
        self.last_step = math.inf
        self.moved = math.inf
        self.visited: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}

    def on_train_start(self, trainer: pl.Trainer, module: DyadModule) -> None:
        self.tol = module.optimizer.settings["tol"]
        module.held = True
        module.optimizer.settings["tol"] = max(self.tol, 0.3)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        optimizer = module.optimizer
        likelihood = module.likelihood
        if optimizer.converged and not (self.rested or self.ran_off) and self.rounds < _MOST_ROUNDS:
            self.rounds += 1
            self._step(optimizer, likelihood)
        elif optimizer.finished:
            module.held = False
            record = module.record()
            effects = likelihood.loss.effects
            assert record is not None and isinstance(effects, UnknownEffects)
            priors = effects.priors
            record["variances"] = {name: covariance.tolist() for name, covariance in priors.items()}
            if not self.rested:
                record |= {"converged": False, "kkt": math.inf}

    def _needs_information(self, optimizer: ProximalOptimizer, state: RandomState | BlockState) -> bool:
        """Whether the last information of θ is too old for the next step. It costs many passes."""
        error = _staleness(optimizer, state) * self.moved
        return not self.moved or error >= max(self.last_step / 20, TOLERANCE / 2)

    def _step(self, optimizer: ProximalOptimizer, likelihood: Any) -> None:
        effects = likelihood.loss.effects
        ties = likelihood.loss.ties
        exact = optimizer.kkt <= max(self.tol, TOLERANCE)
        theta = optimizer.expanded(optimizer.snapshot.theta)
        # Far out along a separated term, rounding can make its information negative.
        floor = 1e-10 * optimizer.snapshot.reference.diagonal()
        likelihood.state = likelihood.state_at(theta)
        if self._needs_information(optimizer, likelihood.state):
            likelihood.state = effects.informed(ties, likelihood.state, 10 * FINE)
            optimizer.refresh()
            self.moved = 0.0
        priors = effects.priors
        squares = 0.0
        for name, gradient, information in _scores(
            ties, likelihood.state, optimizer.free, self.ridge[optimizer.free] + floor
        ):
            here = _packed(priors[name])
            visited = self.visited.setdefault(name, [])
            if not visited or (gap := here - visited[-1][0]) @ information @ gap > _NOISE**2:
                visited.append((here, gradient))
            move = _best_covariance(_updated(information, visited[-3:]), gradient, here) - here
            squares += move @ information @ move
            # Scoring trusts a quadratic, so no variance may more than about triple in a round.
            growth = np.trace(_unpacked(move)) / (2 * np.trace(priors[name]) + 1)
            priors[name] = _unpacked(here + move / max(growth, 1))
        self.ran_off = any(each.diagonal().max() > self.widest_sd**2 for each in priors.values())
        if self.ran_off:
            return
        size = math.sqrt(squares)
        small = size <= (TOLERANCE if self.rounds < _PATIENT_ROUNDS else _NOISE)
        self.rested = (
            small and exact and _staleness(optimizer, likelihood.state) * self.moved <= TOLERANCE / 2
        )
        self.last_step = size
        if not small:
            self.moved += size
            likelihood.use(effects.with_priors(priors))
            optimizer.restart()
        optimizer.settings["tol"] = self.tol if self.rested else max(self.tol, min(0.3, size / 100))


def _staleness(optimizer: ProximalOptimizer, state: RandomState | BlockState) -> float:
    """How far the best Σ moves, for each standard error that Σ has moved since θ's information was computed.

    That information enters only by REML's correction, which is about the terms' share of the nodes.
    """
    if isinstance(state, BlockState):
        return 1e6
    return 2 * len(optimizer.free) / state.best.shape[-1]


@torch.inference_mode()
def _scores(
    ties: Observed, state: RandomState | BlockState, free: np.ndarray, ridge: np.ndarray
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For Σ and τ²: its name, and the criterion's gradient and expected Hessian in it."""
    if not isinstance(state, BlockState):
        information = state.linear.information
        return [
            (NODES, *_of_nodes(state, information.leverage, _inverse(information.parts.sum(0), free, ridge)))
        ]
    blocks = Blocks(ties)
    effects = state.effects
    given = state.nodes.linear.information
    information = effects.information(blocks, given)
    variances = effects.variances(state.curvatures)
    inverse = _inverse(information.parts.sum(0), free, ridge)
    left = 1 - variances * state.curvatures
    precisions = state.curvatures * left
    leverage = state.cross * left
    spare = precisions - (leverage.new_tensor(inverse) @ leverage * leverage).sum(0)
    slope = (spare - state.residuals**2).sum() / 2
    curvature = (0.9 * spare.abs() + 0.1 * precisions) @ precisions / 2
    scores = [(BLOCKS, np.array([float(slope)]), np.array([[float(curvature) + 1e-12]]))]
    if effects.with_nodes:
        # To a node, its block's intercept is one more term.
        own = blocks.of_edges(given.leverage) * variances.sqrt()[blocks.codes]
        rows = torch.cat([information.leverage, own[None]])
        scores.append((NODES, *_of_nodes(state.nodes, rows, linalg.block_diag(inverse, 1))))
    return scores


def _inverse(information: np.ndarray, free: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    block = information[np.ix_(free, free)] + np.diag(ridge)
    inverse = np.zeros_like(information)
    unit = np.outer(*[(np.abs(block.diagonal()) + 1e-300) ** -0.5] * 2)
    inverse[np.ix_(free, free)] = np.linalg.pinv(block * unit, 1e-10, hermitian=True) * unit
    return inverse


def _of_nodes(state: RandomState, leverage: Tensor, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the distinct entries of Σ, given k terms' (k, s, n) ``leverage`` and ``inverse`` information."""
    blocks = state.point.blocks
    # In two modes a node has one side. Noise on the other would drive the correlation, which nothing holds.
    residuals = state.residuals * (diagonals(blocks) != 0)
    # (Σ + H_i⁻¹)⁻¹, the precision of what a node's ties tell of its effects.
    precisions = blocks - by_blocks(blocks, by_blocks(state.point.variances, blocks))
    solved = torch.tensordot(blocks.new_tensor(inverse), leverage, 1)
    left = precisions - torch.stack([(solved * each[:, None]).sum(0) for each in leverage.unbind(1)])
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
    angle = 0.0
    span = np.pi / 2
    for _ in range(5):
        angles = angle + np.linspace(-span, span, 201)
        rays = np.stack([np.cos(angles) ** 2, np.cos(angles) * np.sin(angles), np.sin(angles) ** 2], 1)
        curvatures = ((rays @ hessian) * rays).sum(1)
        best = np.argmax(rays @ pull / np.sqrt(curvatures))
        angle = angles[best]
        span = span / 50
    return rays[best] * max(rays[best] @ pull, 0) / curvatures[best]


def _packed(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix))]


def _unpacked(entries: np.ndarray) -> np.ndarray:
    if len(entries) == 1:
        return entries.reshape(1, 1)
    return entries[[0, 1, 1, 2]].reshape(2, 2)
