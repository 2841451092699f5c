"""How estimated positions widen the errors of θ."""

from dataclasses import replace

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.latent.positions import Positions, expectations, expected_pull
from torchdyad.engine.loss import Loss

_DIFFERENCE = 1e-5
# The share of a term's information that the positions may take, and how exactly that share is found.
_MOST_SHARED = 0.98
_SHARE_ERROR = 0.004


@torch.inference_mode()
def from_positions(
    loss: Loss, theta: np.ndarray, support: np.ndarray, information: np.ndarray, response: Tensor | None
) -> np.ndarray:
    """(k, k): what the variance of the score gains, as the positions were estimated from the same ties.

    The positions could take over a part A = Bᵀ K⁻¹ B of the terms' ``information`` H, where K is their own
    and B that between the two. The estimates then have the variance (H − A)⁻¹.

    Args:
        response: (k, s, n), of any node effects to the terms.
    """
    assert isinstance(loss.effects, KnownEffects)
    dyads = loss.dyads
    effects = loss.effects.on(loss.dyads)
    z = dyads.basis.x.new_tensor(dyads.network.persons.latent)
    here = expectations(dyads, dyads.predictor(theta, effects), z)
    positions = Positions(z, here.information, z.square().mean(0))
    for _ in range(10):
        spread = torch.cholesky_inverse(positions.root()).mean(0).diagonal()
        positions = replace(positions, prior=z.square().mean(0) + spread)
    inverses = torch.cholesky_inverse(positions.root())

    def slope(at: Predictor) -> Tensor:
        return (expected_pull(dyads, at, z) - here.pull) / _DIFFERENCE

    def cross(direction: np.ndarray) -> Tensor:
        moved = theta.copy()
        step = _DIFFERENCE * direction
        moved[support] += step
        followed = None if response is None else effects + torch.tensordot(z.new_tensor(step), response, 1)
        return slope(dyads.predictor(moved, followed))

    def solved(right: Tensor) -> Tensor:
        """K⁻¹ times it, by conjugate gradients."""
        solution = 0 * right
        residual = right
        direction = 0 * right
        before = 1.0
        for _ in range(50):
            smooth = (inverses @ residual[..., None])[..., 0]
            if (energy := float((residual * smooth).sum())) < _SHARE_ERROR:
                break
            direction = smooth + energy / before * direction
            image = direction / positions.prior + slope(
                dyads.predictor(theta, effects, (z + _DIFFERENCE * direction).T)
            )
            length = energy / float((direction * image).sum())
            solution = solution + length * direction
            residual = residual - length * image
            before = energy
        return solution + smooth

    # In these directions H is the identity. A separated term has no information to share.
    unit = loss.reference.diagonal()[support] ** -0.5
    sizes, axes = linalg.eigh(information * np.outer(unit, unit))
    sizes, axes = sizes[sizes > 1e-7], axes[:, sizes > 1e-7]
    crosses = z.new_empty(len(sizes), z.numel(), dtype=torch.float32)
    for row, direction in zip(crosses, (unit[:, None] * axes / np.sqrt(sizes)).T, strict=True):
        row.copy_(cross(direction).flatten())
    shared = torch.stack([crosses @ solved(row.view(z.shape).double()).flatten().float() for row in crosses])
    shares, turn = linalg.eigh((shared + shared.T).double().cpu().numpy() / 2)
    shares = shares.clip(0, _MOST_SHARED)
    back = (axes * np.sqrt(sizes) / unit[:, None]) @ turn
    return (back * shares / (1 - shares)) @ back.T
