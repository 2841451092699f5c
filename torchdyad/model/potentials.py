"""A_c θ, spread over the nodes, so that a tile's logits are one matrix product."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.model.basis import Basis


class Potentials(NamedTuple):
    """u_ij = left[i] · right[j] + dense · forth.

    u_ji = u_ij + skew_left[i] · skew_right[j] + dense · skew.
    A mutual dyad adds reciprocity + mutual_left[i] · y[j] + dense · mutual.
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


def expand(
    basis: Basis,
    theta: Tensor,
    effects: Tensor | None = None,
    dtype: torch.dtype | None = None,
    spare: Potentials | None = None,
) -> Potentials:
    """Expand θ, and add the profiles' own (profiles, sides) ``effects`` on sending and receiving.

    Only the result is cast to ``dtype``, so that large offsets in a column cancel first. ``spare`` is an
    earlier result that may be overwritten, as fresh memory costs more than filling it.
    """
    x, y, channels = basis.x, basis.y, basis.design @ theta
    directed = len(channels) > 1
    # The coefficients of u_ij, of u_ji − u_ij, and of a mutual dyad's surplus.
    expanded = (
        torch.stack([channels[0] + channels[1], -2 * channels[1], channels[2]]) if directed else channels
    )
    dense, products, cells, ends = expanded.split_with_sizes(
        [basis.n_dense, basis.n_factors, basis.cells.shape[1], 2 * basis.n_own], 1
    )
    row, column, *skew = (x @ ends[:2].reshape(-1, basis.n_own).T).split(1, 1)
    if effects is not None:
        sends, receives = effects[:, :1], effects[:, -1:]
        row, column = row + sends, column + receives
        skew = [skew[0] + (receives - sends), skew[1] + (sends - receives)] if directed else skew
    mixed = [y] * len(expanded)
    if size := y.shape[1]:
        flat = basis.cells[0] * size + basis.cells[1]
        mixed = list(
            y @ cells.new_zeros(len(cells), size * size).index_copy(1, flat, cells).view(-1, size, size)
        )
    one, v = x[:, :1], x[:, 1 : 1 + basis.n_factors]
    left, right = spare[:2] if spare and spare.left.dtype == x.dtype else (None, None)
    parts = [torch.cat([row, one, mixed[0], v], 1, out=left), torch.cat([one, column, y, v], 1, out=right)]
    parts.append(dense[0])
    parts[0][:, 2 + size :] *= products[0]
    if directed:
        used = size * (1 in basis.paired)
        parts += [torch.cat([skew[0], one, mixed[1][:, :used]], 1), torch.cat([one, skew[1], y[:, :used]], 1)]
        parts += [dense[1], expanded[2, basis.row.start], mixed[2], dense[2]]
    else:
        parts += [theta[:0]] * 6
    return Potentials(*(parts if dtype in (None, theta.dtype) else (part.to(dtype) for part in parts)))


def pair_logits(basis: Basis, at: Potentials, pairs: np.ndarray) -> Tensor:
    """(m, outcomes): the logits of the dyads at these (m, 2) node positions, with gradients."""
    family, found = basis.model.family, [at.left.new_empty(0, len(basis.model.A))]
    for _, i, j, layers in basis.in_pieces(pairs):
        dense = torch.stack(layers, 1) if layers else at.left.new_empty(len(i), 0)
        logits, surplus = [(at.left[i] * at.right[j]).sum(1) + dense @ at.forth], at.reciprocity
        if basis.terms.directed:
            logits.append(logits[0] + (at.skew_left[i] * at.skew_right[j]).sum(1) + dense @ at.skew)
            surplus = surplus + (at.mutual_left[i] * basis.y[j]).sum(1) + dense @ at.mutual
        found.append(family.outcome_logits(logits, surplus))
    return torch.cat(found)
