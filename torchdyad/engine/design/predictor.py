"""A_c θ, spread over the nodes, so that a tile's logits are one matrix product."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.basis import Basis


class Predictor(NamedTuple):
    """The linear predictor: u_ij = left[i] · right[j] + layers · forth.

    u_ji = u_ij + skew_left[i] · skew_right[j] + layers · skew.
    A mutual dyad adds reciprocity + mutual_left[i] · y[j] + layers · mutual.
    ``products`` are the coefficients of the factors, which ``left`` already holds unless they are left out.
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

    def between(self, rows: Tensor, columns: Tensor, width: int) -> "Predictor":
        """The same for some rows and columns alone, which share only the first ``width`` factors."""
        used = slice(2 + self.mutual_left.shape[1] + width)
        narrowed = self._replace(left=self.left[rows, used], right=self.right[columns, used])
        if not self.skew_left.numel():
            return narrowed
        return narrowed._replace(
            skew_left=self.skew_left[rows],
            skew_right=self.skew_right[columns],
            mutual_left=self.mutual_left[rows],
        )


def expand(
    basis: Basis,
    theta: Tensor,
    effects: Tensor | None = None,
    dtype: torch.dtype | None = None,
    positions: Tensor | None = None,
    factors: bool = True,
) -> Predictor:
    """Expand θ, and add the rows' own (sides, rows) ``effects`` on sending and receiving.

    (d, rows) ``positions`` stand in for those of the basis. Without ``factors``, the caller adds their part.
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
    v = x[:, 1 : 1 + basis.n_factors]
    if not factors:
        v = v[:, :0]
    if positions is not None:
        v = torch.cat([positions.T, 0 * v[:, len(positions) : basis.n_latent], v[:, basis.n_latent :]], 1)
    parts = [torch.cat([row, one, mixed[0], v], 1), torch.cat([one, column, y, v], 1), layers[0]]
    parts[0][:, 2 + size :] *= products[0, : v.shape[1]]
    if directed:
        used = size * (1 in basis.paired)
        parts += [torch.cat([skew[0], one, mixed[1][:, :used]], 1), torch.cat([one, skew[1], y[:, :used]], 1)]
        parts += [layers[1], expanded[2, basis.row.start], mixed[2], layers[2]]
    else:
        parts += [theta[:0]] * 4 + [y[:0], theta[:0]]
    parts.append(products[0])
    return Predictor(*(parts if dtype in (None, theta.dtype) else (part.to(dtype) for part in parts)))


def tie_logits(at: Predictor, i: Tensor, j: Tensor, layers: Tensor) -> tuple[list[Tensor], Tensor]:
    """For m pairs of rows: u_ij and, if directed, u_ji; and what a mutual dyad adds. Each is (m,)."""
    right = at.right.index_select(0, j)
    forth = torch.linalg.vecdot(at.left.index_select(0, i), right) + at.forth @ layers
    if not at.skew_left.numel():
        return [forth], at.reciprocity
    back = forth + (at.skew_left[i] * at.skew_right[j]).sum(1) + at.skew @ layers
    crossed = (at.mutual_left[i] * right[:, 2 : 2 + at.mutual_left.shape[1]]).sum(1)
    return [forth, back], at.reciprocity + crossed + at.mutual @ layers


def pair_logits(basis: Basis, at: Predictor, pairs: np.ndarray) -> Tensor:
    """(m, outcomes): the logits of the dyads at (m, 2) node positions, with gradients."""
    pieces = [
        basis.family.outcome_logits(*tie_logits(at, i, j, layers)) for _, i, j, layers in basis.listed(pairs)
    ]
    return torch.cat([at.left.new_empty(0, len(basis.family.outcomes)), *pieces])
