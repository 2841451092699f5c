"""Merging by the active terms.

Where a tag's coefficients are zero, nodes that differ only in it have equal logits.
Sums that are linear in each node's features then need only each group's mean features, and stay exact for the
idle terms too.
"""

import copy

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.model.basis import Basis, pairs_together, widths_of
from torchdyad.model.potentials import Potentials, pair_logits
from torchdyad.model.regions import Region

# With fewer profiles, a pass is quicker than the merging.
_FEWEST = 2500


def can_coarsen(basis: Basis) -> bool:
    whole = slice(0, len(basis.first))
    simple = not (basis.n_dense or basis.y.shape[1] or len(basis.network.unobserved))
    return simple and len(basis.first) >= _FEWEST and basis.regions == [Region(whole, whole)]


def active_columns(basis: Basis, support: np.ndarray) -> np.ndarray:
    """(M,) the columns of x that the terms in ``support`` read."""
    used = (basis.design[:, :, torch.from_numpy(np.flatnonzero(support))] != 0).any(2).any(0).cpu().numpy()
    columns = used[basis.row] | used[basis.column]
    columns[1 : 1 + basis.n_factors] |= used[basis.products]
    return columns


def coarsened(basis: Basis, columns: np.ndarray, others: bool) -> Basis | None:
    """The basis of groups that agree in ``columns``, unless that saves little.

    Args:
        others: Whether the other columns hold the groups' means, for the gradient; or zeros.
    """
    x, counts = basis.x.cpu().numpy(), basis.counts.cpu().numpy()
    rows = np.ascontiguousarray(x[:, columns | (np.arange(len(columns)) == 0)])
    _, first, group = np.unique(
        rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    if others and len(first) > 0.9 * len(x):
        return None
    sizes, means = np.bincount(group, counts), np.zeros((len(first), x.shape[1]))
    if others:
        means = (sparse.csr_array((counts / sizes[group], (group, np.arange(len(x)))))) @ x
    means[:, columns], means[:, 0] = x[first][:, columns], 1
    present = means[:, 1 : 1 + basis.n_factors] != 0
    widths = widths_of(present)
    order = np.lexsort((-widths, sizes > 1))
    coarse, whole = copy.copy(basis), slice(0, len(first))
    coarse.profile, coarse.first = np.argsort(order)[group][basis.profile], basis.first[first[order]]
    coarse.widths, coarse.single, coarse.merged = widths[order], sizes[order] == 1, True
    coarse.regions, coarse.y = [Region(whole, whole)], basis.y[whole]
    coarse.together = basis.together[:, :0] if others else pairs_together(present)
    coarse.counts, coarse.x = (torch.from_numpy(each[order]).to(basis.device) for each in (sizes, means))
    return coarse


def within_groups(fine: Basis, coarse: Basis, at: Potentials) -> Tensor:
    """(p,): what the expected statistics lack, as the pairs within a group have not its mean's products."""
    v, selves = slice(1, 1 + fine.n_factors), np.stack([coarse.first] * 2, 1)
    ties = fine.model.family.means(pair_logits(coarse, at, selves))[:, 0]
    group = torch.from_numpy(coarse.profile[fine.first]).to(fine.device)
    squares = (ties * coarse.counts) @ coarse.x[:, v] ** 2 - (ties[group] * fine.counts) @ fine.x[:, v] ** 2
    return squares / 2 @ fine.design[0, fine.products]


def gram(basis: Basis) -> Tensor:
    """(B, B): Σ φ φᵀ over all ordered pairs. As φ = left(i) · right(j), sums over nodes give it."""
    x, v, own = basis.x, slice(1, 1 + basis.n_factors), torch.arange(basis.n_own, device=basis.device)
    # The columns of x that make left, and right. Its first is 1.
    left, right = torch.cat([own[v], own, 0 * own]), torch.cat([own[v], 0 * own, own])
    distinct, both = torch.cat([x[:, v] ** 2, x], 1), torch.cat([own[v] - 1, *[own + basis.n_factors] * 2])
    selves = distinct.T @ (distinct * basis.counts[:, None])
    of_x = selves[basis.n_factors :, basis.n_factors :]
    return of_x[left[:, None], left] * of_x[right[:, None], right] - selves[both[:, None], both]
