"""The information of θ with the node effects integrated out, by conjugate gradients over tiles."""

from functools import cached_property

import numpy as np

from torchdyad.model.mixed.passes import NodePasses, inverted
from torchdyad.model.potentials import Potentials

_MOST_STEPS = 200


class Preconditioner:
    """An approximate inverse of K = I + Λᵀ H Λ, the information of z.

    K is block-diagonal but for a few smooth directions: all effects rise together, or those of one office.
    The nodes' features span most of these, so there K is inverted exactly (balanced deflation).

    Args:
        features: (P, k), orthonormal.
        images: (P, s, k, s): H times each feature, as an effect on each side, scaled like z.
    """

    def __init__(self, features: np.ndarray, images: np.ndarray, root: np.ndarray) -> None:
        sides = len(root)
        basis = np.kron(features, np.eye(sides))
        whitened = (images.reshape(-1, sides) @ root).reshape(len(features), sides, -1)
        image = basis + (root.T @ whitened).reshape(basis.shape)
        values, axes = np.linalg.eigh(basis.T @ image)
        unit = axes / np.sqrt(np.maximum(values, 1))
        self.basis, self.image = basis @ unit, image @ unit

    def __call__(self, slope: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        """K⁻¹ ``slope``, (P·s,) or (P·s, k), given the (P, s, s) inverses of K's blocks."""
        coarse = self.basis.T @ slope
        fine = by_blocks(inverses, slope - self.image @ coarse)
        return fine + self.basis @ (coarse - self.image.T @ fine)


def by_blocks(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix of (P, s, s) ``blocks`` times (P·s,) or (P·s, k) ``vectors``."""
    return (blocks @ vectors.reshape(*blocks.shape[:2], -1)).reshape(vectors.shape)


class Information:
    """The Schur complement S = I_θθ − Bᵀ K⁻¹ B at one point, with B the information between z and θ.

    S is taken as the least value of a quadratic in X = K⁻¹ B. Its error is then the square of that of X, and
    it stays positive definite.

    Args:
        features: Those of ``Preconditioner``.
        guess: An earlier ``response``.
        accuracy: The relative error allowed in X.

    Attributes:
        parts: (batches, p, p), which add up to S.
        response: (P, s, p): how the best effects change with θ.
        leverage: (P, s, p): how a node's expected degrees then change.
        blocks: (P, s, s), the H_i.
    """

    def __init__(
        self,
        passes: NodePasses,
        at: Potentials,
        root: np.ndarray,
        features: np.ndarray,
        guess: np.ndarray | None,
        accuracy: float,
    ) -> None:
        sweep = passes.sweep
        self._passes, self._at, self._root, self._features = passes, at, root, features
        self._weights = np.sqrt(sweep.basis.counts.cpu().numpy())[:, None, None]
        batches = range(sweep.batches)
        blocks = [passes.moments(at, batch)[2] for batch in batches]
        crosses = [passes.cross(at, batch) for batch in batches]
        own = [sweep.second_moments(at, sweep.family.covariances, batch) for batch in batches]
        self.blocks, cross = np.sum(blocks, 0), np.sum(crosses, 0)
        spread = np.kron(features, np.eye(len(root))).reshape(len(features), len(root), -1) / self._weights
        self._images = (self._times(spread) * self._weights).reshape(*spread.shape[:2], -1, len(root))

        z, bent = self._solve(cross, np.sum(own, 0).diagonal(), guess, accuracy)
        self.response, self.leverage = -self._effects(z), cross - bent
        moved, prior = self._flat(self.response), z.T @ z / sweep.batches
        parts = []
        for batch in batches:
            if sweep.batches > 1:
                bent = -(blocks[batch] @ self.response + passes.between(at, self.response, batch))
            mixed = moved.T @ self._flat(2 * crosses[batch] - bent)
            parts.append(own[batch] + (mixed + mixed.T) / 2 + prior)
        self.parts = np.array(parts)
        del self._passes, self._at

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.parts.sum(0)

    def preconditioner(self, root: np.ndarray) -> Preconditioner:
        """One for this point's H and any Σ."""
        return Preconditioner(self._features, self._images, root)

    def _times(self, effects: np.ndarray) -> np.ndarray:
        return self.blocks @ effects + self._passes.between(self._at, effects)

    def _effects(self, z: np.ndarray) -> np.ndarray:
        return self._root @ z.reshape(*self.blocks.shape[:2], -1) / self._weights

    def _flat(self, by_node: np.ndarray) -> np.ndarray:
        return (by_node * self._weights).reshape(-1, by_node.shape[-1])

    def _solve(
        self, cross: np.ndarray, own: np.ndarray, guess: np.ndarray | None, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """X, and H Λ X by node.

        All columns take the same steps, so that X stays linear in B and errors cancel where terms do.
        """
        root, precondition = self._root, self.preconditioner(self._root)
        inverses, right = inverted(root, self.blocks)[0], self._flat(root.T @ cross)
        z = precondition(right, inverses) if guess is None else -self._flat(pseudo_inverse(root) @ guess)
        bent = self._times(self._effects(z))
        residual = right - z - self._flat(root.T @ bent)
        direction, before = np.zeros_like(z), np.ones(len(own))
        for step in range(_MOST_STEPS):
            smooth = precondition(residual, inverses)
            energy = (residual * smooth).sum(0)
            size = np.maximum(own - (z * (right + residual)).sum(0) - energy, 1e-9 * own) + 1e-300
            if (energy <= accuracy**2 * size).all():
                break
            if not step:
                scale = 1 / size
            direction = smooth + direction * (energy @ scale) / (before @ scale)
            change = self._times(self._effects(direction))
            image = direction + self._flat(root.T @ change)
            length = (energy @ scale) / ((direction * image).sum(0) @ scale)
            z, bent, residual, before = (
                z + length * direction,
                bent + length * change,
                residual - length * image,
                energy,
            )
        return z, bent


def pseudo_inverse(root: np.ndarray) -> np.ndarray:
    """Λ⁻¹, without the directions in which effects are too small to matter."""
    left, sizes, right = np.linalg.svd(root)
    return right.T @ (np.where(sizes > 1e-3, 1 / np.maximum(sizes, 1e-3), 0)[:, None] * left.T)
