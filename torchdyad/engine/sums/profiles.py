"""Merged nodes: the rows that tiles are made of.

Nodes with equal logits share a *profile*, which counts once for each of them. They may differ in features
whose coefficients are zero. Sums that are linear in each node's features then need only the profile's mean
features, and stay exact for the idle terms too.
"""

import math
import threading
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.engine.design.basis import Basis, pairs_together
from torchdyad.engine.sums.regions import Plan


class Profiles:
    """The profiles, sorted so that most tiles are narrow; and after them a row for each listed node.

    Args:
        classes: (n,) from 0, equal for the nodes that are merged.
        listed: The nodes at the ends of listed pairs.
        active: (M,) the columns of x in which merged nodes agree, if not all.
        idle: Whether the other columns then hold the profiles' means, for a gradient; or zeros.

    Attributes:
        basis: The features of the rows.
        nodes: (rows,) a node of each row, on the device.
        profile: (n,) each node's profile.
        widths: (profiles,) how many leading factor columns hold all of a profile's non-zeros.
        single: (profiles,) whether it is one node.
        counts: (rows,) how many nodes each row stands for, in the tiles' dtype like what follows.
        x, y, v: The basis' x and y times the counts, and its factors; each with the rows last.
        scatter: (profiles, factors) how far the mean of v_i v_j within a profile is from its mean's square.
    """

    def __init__(
        self,
        basis: Basis,
        classes: np.ndarray,
        plan: Plan,
        listed: np.ndarray,
        dtype: torch.dtype,
        active: np.ndarray | None = None,
        idle: bool = True,
    ) -> None:
        _, first, counts = np.unique(classes, return_index=True, return_counts=True)
        means, scatter = (None, None) if active is None else _means(basis, classes, first, active, idle)
        factors = slice(1, 1 + basis.n_factors)
        present = basis.has_v[basis.row_of[first]] if means is None else means[:, factors] != 0
        widths = (present * np.arange(1, 1 + basis.n_factors, dtype=np.int16)).max(1, initial=0)
        # Profiles of several nodes go last, so that most tiles' rows need no weights.
        order = np.lexsort((-widths, counts > 1, plan.groups[first]))

        self.size = len(first)
        self.device = basis.device
        self.dtype = dtype
        self.profile = np.argsort(order)[classes]
        self.widths = widths[order]
        self.single = counts[order] == 1
        self.merged = len(first) < len(classes)
        self.regions = plan.regions(plan.groups[first[order]])
        self.basis = basis.of_nodes(np.r_[first[order], listed])
        self._present = present
        if means is not None:
            self.basis.x[: self.size] = self._placed(means[order])
        self.scatter = None if scatter is None else self._placed(scatter[order]).to(dtype)
        self.sizes = self._placed(np.r_[counts[order], np.ones(len(listed))]).to(basis.dtype)
        self.counts = self.sizes.to(dtype)
        self.nodes, self._profile = self._placed(self.basis.nodes), self._placed(self.profile)
        network = basis.network
        self._person = None if network.actors is None else self._placed(network.person)
        self._scratch = threading.local()

    def _placed(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    @cached_property
    def wide_x(self) -> Tensor:
        """(M, rows): ``x`` in float64."""
        return (self.basis.x * self.sizes[:, None] if self.merged else self.basis.x).T

    @cached_property
    def x(self) -> Tensor:
        return self.wide_x.to(self.dtype)

    @cached_property
    def leading(self) -> Tensor:
        """The counts and the factors of ``x``, contiguous."""
        return self.x[: 1 + self.basis.n_factors].contiguous()

    @cached_property
    def v(self) -> Tensor:
        if self.merged:
            return self.basis.v.T.to(self.dtype).contiguous()
        return self.leading[1:]

    @cached_property
    def y(self) -> Tensor:
        return self.basis.y.T.to(self.dtype) * self.counts

    @cached_property
    def together(self) -> tuple[Tensor, list[int], Tensor]:
        """The pairs of factors that some node has; how many of them each width needs; the same pairs of y."""
        pairs = pairs_together(self._present)
        within = torch.searchsorted(pairs[0].contiguous(), torch.arange(self.basis.n_factors + 1)).tolist()
        return pairs.to(self.device), within, pairs_together(self.basis.has_y).to(self.device)

    def by_row(self, values: Tensor) -> Tensor:
        """(..., persons) → (..., rows), for values in which merged nodes agree."""
        return values.index_select(-1, self.nodes if self._person is None else self._person[self.nodes])

    def of_profiles(self, values: Tensor) -> Tensor:
        """(..., rows) → (..., n): each node gets its profile's values."""
        return values.index_select(-1, self._profile)

    def by_node(self, values: Tensor) -> Tensor:
        """(..., rows) → (..., persons): each node's sum is that of its profile and of its listed pairs."""
        sums = self.of_profiles(values)
        listed = self.nodes[self.size :]
        return self.by_person(sums.index_add_(-1, listed, values[..., self.size :]) if len(listed) else sums)

    def by_person(self, values: Tensor) -> Tensor:
        """(..., n) → (..., persons): the sum over each person's copies."""
        if self._person is None:
            return values
        sums = values.new_zeros(*values.shape[:-1], self.basis.network.persons.n_nodes)
        return sums.index_add_(-1, self._person, values)

    def averaged(self, values: Tensor) -> Tensor:
        """(..., n) with each node's values replaced by its profile's mean. No two persons merge in waves."""
        if not self.merged or self._person is not None:
            return values
        sums = values.new_zeros(*values.shape[:-1], self.size).index_add_(-1, self._profile, values)
        return self.of_profiles(sums / self.sizes[: self.size])

    def scratch(self, use: str, *shape: int) -> Tensor:
        """Working space that this thread's next block overwrites. Each ``use`` has its own."""
        size = math.prod(shape)
        space = getattr(self._scratch, use, None)
        if space is None or len(space) < size:
            setattr(self._scratch, use, space := self.counts.new_empty(size))
        return space[:size].view(shape)


def _means(
    basis: Basis, classes: np.ndarray, first: np.ndarray, active: np.ndarray, idle: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The x of each class, and its scatter."""
    x = basis.on_host[0]
    counts = np.bincount(classes)
    own = x[basis.row_of[first]]
    if not idle:
        return own * active, None
    mean_of = sparse.csr_array((1 / counts[classes], (classes, basis.row_of)), shape=(len(first), len(x)))
    means = np.where(active, own, mean_of @ x)
    v = slice(1, 1 + basis.n_factors)
    variances = mean_of @ x[:, v] ** 2 - means[:, v] ** 2
    return means, -variances * ~active[v] / np.maximum(counts - 1, 1)[:, None]


def combined(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """(n,) from 0, equal where each of these whole numbers is."""
    for other in others:
        first = pd.factorize(first * (int(other.max()) + 1) + other)[0]
    return first


def active_columns(basis: Basis, support: np.ndarray) -> np.ndarray:
    """(M,) the constant, and the columns of x that the terms in ``support`` read."""
    used = basis.on_host[1] @ support
    columns = used[basis.row] | used[basis.column]
    columns[1 : 1 + basis.n_factors] |= used[basis.products]
    columns[0] = True
    return columns
