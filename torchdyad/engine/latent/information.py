"""The information of θ with the node effects integrated out, by conjugate gradients over the dyads."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.algebra import by_blocks, by_matrix, inverted
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.sums.dyads import DyadSum

_MOST_STEPS = 200


class Preconditioner:
    """An approximate inverse of K = I + Λᵀ H Λ, the information of z.

    K is block-diagonal but for a few smooth directions: all effects rise together, or those of one office.
    The nodes' features span most of these, so there K is inverted exactly (balanced deflation).

    Args:
        features: (k, n), orthonormal.
        images: (k, s, s, n): H times each feature, as an effect on each side.
    """

    def __init__(self, features: Tensor, images: Tensor, root: Tensor) -> None:
        basis = _on_each_side(features, len(root)).flatten(1)
        whitened = by_matrix(root.T, by_matrix(root.T, images.flatten(2)).view(images.shape))
        image = basis + whitened.view(basis.shape)
        values, axes = torch.linalg.eigh(basis @ image.T)
        unit = (axes / values.clamp(min=1).sqrt()).T
        self.basis = unit @ basis
        self.image = unit @ image

    def __call__(self, slopes: Tensor, inverses: Tensor) -> Tensor:
        """K⁻¹ times (k, s, n) ``slopes``, given the (s, s, n) inverses of K's blocks."""
        flat = slopes.flatten(1)
        coarse = flat @ self.basis.T
        fine = by_blocks(inverses, flat.addmm(coarse, self.image, alpha=-1).view(slopes.shape)).flatten(1)
        return fine.addmm(coarse.addmm_(fine, self.image.T, alpha=-1), self.basis).view(slopes.shape)


class Information(NamedTuple):
    """The Schur complement S = I_θθ − Bᵀ K⁻¹ B at one point, with B the information between z and θ.

    Attributes:
        parts: (batches, k, k) on the host, which add up to S.
        response: (k, s, n): how the best effects change with θ.
        leverage: (k, s, n): how a node's expected degrees then change.
        blocks: (s, s, n), the H_i.
        features, images: Those of ``Preconditioner``.
    """

    parts: np.ndarray
    response: Tensor
    leverage: Tensor
    blocks: Tensor
    features: Tensor
    images: Tensor


def schur_complement(
    dyads: DyadSum, at: Predictor, root: Tensor, terms: np.ndarray, guess: Tensor | None, accuracy: float
) -> Information:
    """S is taken as the least value of a quadratic in X = K⁻¹ B.

    Its error is then the square of that of X, and it stays positive definite.

    Args:
        terms: The positions of the k terms that are wanted.
        guess: (k, s, n), of X.
        accuracy: The relative error allowed in X.
    """
    passes = NodePasses(dyads)
    batches = range(dyads.batches)
    wanted = torch.from_numpy(terms).to(root.device)
    owns, crosses, blocks = zip(*(passes.information(at, wanted, batch) for batch in batches), strict=True)
    own, cross, block = (sum(each[1:], each[0]) for each in (owns, crosses, blocks))

    def times(effects: Tensor) -> Tensor:
        return by_blocks(block, effects) + passes.between(at, effects)

    features = _features(dyads)
    images = times(_on_each_side(features, len(root))).unflatten(0, (-1, len(root)))
    precondition = Preconditioner(features, images, root)
    inverses = inverted(root, block)[0]

    # All terms take the same steps, so that X stays linear in B and errors cancel where terms do.
    right = by_matrix(root.T, cross)
    z = precondition(right, inverses) if guess is None else dyads.profiles.averaged(guess)
    image = times(by_matrix(root, z))
    residual = right - z - by_matrix(root.T, image)
    direction = 0 * z
    before = z.new_ones(len(z))
    for step in range(_MOST_STEPS):
        smooth = precondition(residual, inverses)
        energy = _dots(residual, smooth)
        size = (own.diagonal() - _dots(z, right + residual) - energy).maximum(1e-9 * own.diagonal()) + 1e-300
        if (energy <= accuracy**2 * size).all():
            break
        if not step:
            scale = 1 / size
        direction = smooth + direction * ((energy @ scale) / (before @ scale))
        change = times(by_matrix(root, direction))
        curved = direction + by_matrix(root.T, change)
        length = (energy @ scale) / (_dots(direction, curved) @ scale)
        z = z + length * direction
        image = image + length * change
        residual = residual - length * curved
        before = energy

    response = -by_matrix(root, z)
    # Large counts would magnify what is left of the error in X, so each node takes one more step by itself.
    leverage = cross - image - by_blocks(block, by_matrix(root, by_blocks(inverses, residual)))
    parts = []
    prior = z.flatten(1) @ z.flatten(1).T / len(batches)
    for batch in batches:
        if len(batches) > 1:
            image = -(by_blocks(blocks[batch], response) + passes.between(at, response, batch))
        mixed = response.flatten(1) @ (2 * crosses[batch] - image).flatten(1).T
        parts.append(owns[batch] + (mixed + mixed.T) / 2 + prior)
    return Information(torch.stack(parts).cpu().numpy(), response, leverage, block, features, images)


def newton_step(passes: NodePasses, at: Predictor, root: Tensor, blocks: Tensor, slope: Tensor) -> Tensor:
    """(s, n): K⁻¹ times the ``slope``, from all of K. Along each of its axes, a long step is shortened."""
    size = slope.numel()
    eye = torch.eye(size, dtype=slope.dtype, device=slope.device)
    # Nodes that are merged move together.
    effects = by_matrix(root, passes.dyads.profiles.averaged(eye.view(size, *slope.shape)))
    images = by_blocks(blocks, effects) + passes.between(at, effects)
    curvatures, axes = torch.linalg.eigh(eye + effects.flatten(1) @ images.flatten(1).T)
    lengths = slope.flatten() @ axes / curvatures.clamp(min=1)
    in_logits = (
        by_matrix(root, axes.T.reshape(size, *slope.shape)).abs().amax((1, 2)) * lengths.abs() + 1e-300
    )
    shares = torch.where(in_logits > 1, (1 + in_logits.log()) / in_logits, 1)
    return (axes @ (lengths * shares)).view(slope.shape)


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first.flatten(1), second.flatten(1))


def _on_each_side(features: Tensor, sides: int) -> Tensor:
    """(k, n) → (k · s, s, n)."""
    eye = torch.eye(sides, dtype=features.dtype, device=features.device)
    return (features[:, None, None] * eye[:, :, None]).flatten(0, 1)


def _features(dyads: DyadSum) -> Tensor:
    """(k, n), an orthonormal basis of the nodes' own features, and of their mode if there are two."""
    x = dyads.profiles.by_person(dyads.profiles.of_profiles(dyads.profiles.basis.x.T))
    x /= x[0].clamp(min=1)
    if (second := dyads.network.persons.second) is not None:
        x = torch.cat([x, x.new_tensor(second)[None]])
    x[1:] -= x[1:].mean(1, keepdim=True)
    x /= x.norm(dim=1, keepdim=True) + 1e-300
    values, axes = torch.linalg.eigh(x @ x.T)
    kept = values > 1e-8
    return (axes[:, kept] / values[kept].sqrt()).T @ x
