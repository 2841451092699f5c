"""Algebra on a small block for each node. Vectors are (..., s, n) and blocks (s, s, n), with s = 1 or 2."""

import numpy as np
import torch
from torch import Tensor


def by_blocks(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Each node's block times its part of the ``vectors``."""
    if len(blocks) == 1:
        return blocks[0] * vectors
    return (blocks * vectors.unsqueeze(-3)).sum(-2)


def by_matrix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """One (s, s) matrix times each node's part."""
    return matrix * vectors if len(matrix) == 1 else matrix @ vectors


def sandwich(outer: Tensor, blocks: Tensor) -> Tensor:
    """outer · block · outerᵀ."""
    return by_matrix(outer, by_matrix(outer, blocks).transpose(0, 1))


def diagonals(blocks: Tensor) -> Tensor:
    return blocks.diagonal().T


def rescaled(blocks: Tensor, ratios: Tensor) -> Tensor:
    """The blocks with their diagonals multiplied by (s, n) ``ratios``, and their correlations kept."""
    if len(blocks) == 1:
        return blocks * ratios
    roots = ratios.sqrt()
    return blocks * (roots * roots[:, None])


def inverted(root: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse (s, s, n) and the determinant (n,) of I + Λᵀ H_i Λ."""
    m = sandwich(root.T, blocks)
    if len(root) == 1:
        return 1 / m.add_(1), m[0, 0]
    (a, b), (_, d) = m
    determinant = (a.add_(1) * d.add_(1)).addcmul_(b, b, value=-1).clamp_(min=1)
    return torch.stack([d, off := -b, off, a]).view(2, 2, -1).div_(determinant), determinant


def pseudo_inverse(root: np.ndarray) -> np.ndarray:
    """Λ⁻¹, without the directions in which effects are too small to matter."""
    left, sizes, right = np.linalg.svd(root)
    return right.T @ (np.where(sizes > 1e-3, 1 / np.maximum(sizes, 1e-3), 0)[:, None] * left.T)
