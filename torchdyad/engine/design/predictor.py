"""A_c θ, spread over the nodes, so that a tile's logits are one matrix product."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.basis import Basis


class Predictor(NamedTuple):
    """The linear predictor: u_ij = left[i] · right[j] + (products · v[i]) · v[j] + layers · forth.

    u_ji = u_ij + skew_left[i] · skew_right[j] + layers · skew.
    A mutual dyad adds reciprocity + mutual_left[i] · y[j] + layers · mutual.
    ``left`` starts with a row's own part and 1, and ``right`` with 1 and a column's own part. ``v`` are the
    factors of the basis. They are many, so each block multiplies only those that it needs.
    """

    left: Tensor
    right: Tensor
    forth: Tensor
    skew_left: Tensor
    skew_right: Tensor
    skew: Tensor
    reciprocity: Tensor
    mutual_left: Tensor
    mutual: Tensor
    products: Tensor
    v: Tensor

    def narrowed(self, width: int) -> "Predictor":
        """The same for dyads that share only the first ``width`` factors."""
        return self._replace(products=self.products[:width], v=self.v[:, :width])


def expand(
    basis: Basis,
    theta: Tensor,
    effects: Tensor | None = None,
    dtype: torch.dtype | None = None,
    positions: Tensor | None = None,
) -> Predictor:
    """Expand θ, and add the rows' own (sides, rows) ``effects`` on sending and receiving.

    (d, rows) ``positions`` stand in for those of the basis.
    Only the result is cast to ``dtype``, so that large offsets in a column cancel first.
    """
    x = basis.x
    y = basis.y
    channels = basis.coefficients(theta)
    directed = len(channels) > 1
    # The coefficients of u_ij, of u_ji − u_ij, and of a mutual dyad's surplus.
    expanded = (
        torch.stack([channels[0] + channels[1], -2 * channels[1], channels[2]]) if directed else channels
    )
    layers, products, cells, ends = expanded.split_with_sizes(
        [basis.n_layers, basis.n_factors, basis.cells.shape[1], 2 * basis.n_own], 1
    )
    of_ends = ends[:2].reshape(-1, basis.n_own)
    row, column, *skew = (x[:, basis.own_columns] @ of_ends[:, basis.own_columns].T).split(1, 1)
    if effects is not None:
        sends = effects[0, :, None]
        receives = effects[-1, :, None]
        row = row + sends
        column = column + receives
        if directed:
            skew = [skew[0] + (receives - sends), skew[1] + (sends - receives)]
    mixed = [y] * len(expanded)
    if size := y.shape[1]:
        flat = basis.cells[0] * size + basis.cells[1]
        mixed = list(
            y @ cells.new_zeros(len(cells), size * size).index_copy(1, flat, cells).view(-1, size, size)
        )
    one = x[:, :1]
    parts = [torch.cat([row, one, mixed[0]], 1), torch.cat([one, column, y], 1), layers[0]]
    if directed:
        used = size * (1 in basis.paired)
        parts += [torch.cat([skew[0], one, mixed[1][:, :used]], 1), torch.cat([one, skew[1], y[:, :used]], 1)]
        parts += [layers[1], expanded[2, basis.row.start], mixed[2], layers[2]]
    else:
        parts += [theta[:0]] * 4 + [y[:0], theta[:0]]
    v = basis.v
    if positions is not None:
        v = torch.cat([positions.T, 0 * v[:, len(positions) : basis.n_latent], v[:, basis.n_latent :]], 1)
    parts += [products[0], v]
    return Predictor(*(parts if dtype in (None, theta.dtype) else (part.to(dtype) for part in parts)))


def tie_logits(at: Predictor, i: Tensor, j: Tensor, layers: Tensor) -> tuple[list[Tensor], Tensor]:
    """For m pairs of rows: u_ij and, if directed, u_ji; and what a mutual dyad adds. Each is (m,)."""
    forth = _dots(at.left, at.right, i, j) + at.forth @ layers
    if len(at.products):
        forth = forth + (at.v.index_select(0, i) * at.v.index_select(0, j)) @ at.products
    if not at.skew_left.numel():
        return [forth], at.reciprocity
    back = forth + _dots(at.skew_left, at.skew_right, i, j) + at.skew @ layers
    mutual = at.reciprocity + at.mutual @ layers
    if at.mutual_left.shape[1]:
        mutual = mutual + (at.mutual_left[i] * at.right[j, 2:]).sum(1)
    return [forth, back], mutual


def _dots(left: Tensor, right: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """(m,) left[i] · right[j]. With only the nodes' own parts, that is a sum of two numbers."""
    if left.shape[1] == 2:
        return left[:, 0].index_select(0, i) + right[:, 1].index_select(0, j)
    return torch.linalg.vecdot(left.index_select(0, i), right.index_select(0, j))


def pair_logits(basis: Basis, at: Predictor, pairs: np.ndarray) -> Tensor:
    """(m, outcomes): the logits of the dyads at (m, 2) node positions, with gradients."""
    pieces = [
        basis.family.outcome_logits(*tie_logits(at, i, j, layers)) for _, i, j, layers in basis.listed(pairs)
    ]
    return torch.cat([at.left.new_empty(0, len(basis.family.outcomes)), *pieces])
