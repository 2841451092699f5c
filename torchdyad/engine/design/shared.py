"""Factors that few nodes have, such as the words of a vocabulary. A block lists the cells that share each.

A dense product costs a multiplication for each cell and factor, and its information one for each pair of
factors. The lists cost one for each factor, or pair of factors, that the two nodes of a cell have in common.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

# An entry of a list costs about as much as this many factors of a dense product.
_ENTRY_COST = 25
_FEWEST_FACTORS = 96
_MOST_ENTRIES = 40_000_000
# A block keeps the products of two shared factors while it has at most so many for each cell.
_MOST_KEPT = 6
# A listed pair gathers each factor of both its ends, so there lists pay much sooner.
_FEWEST_FOR_PAIRS = 12
_DENSEST_FOR_PAIRS = 0.25


def are_rare(present: np.ndarray) -> bool:
    """Whether lists pay, and fit into memory, for factors that (rows, F) nodes have or lack."""
    rows, n_factors = present.shape
    if n_factors < _FEWEST_FACTORS:
        return False
    entries = np.square(present.sum(0), dtype=float).sum() / 2
    return entries < _MOST_ENTRIES and _ENTRY_COST * entries < n_factors * rows**2 / 2


def are_sparse(present: np.ndarray) -> bool:
    """Whether listed pairs should list the factors that they share, if (rows, F) nodes have or lack them."""
    return present.shape[1] >= _FEWEST_FOR_PAIRS and present.mean() < _DENSEST_FOR_PAIRS


class SharedFactors:
    """The sparse (cells, F) matrix of v_if · v_jf, for the cells of a block of this ``shape``."""

    def __init__(self, matrix: sparse.csc_array, shape: tuple[int, ...]) -> None:
        self._matrix = matrix
        self._shape = shape

    @classmethod
    def of_tile(cls, of_rows: Tensor, of_columns: Tensor) -> Self:
        """From the factors of a tile's rows and of its columns."""
        first = sparse.csc_array(of_rows.numpy())
        second = sparse.csc_array(of_columns.numpy())
        # Each non-zero of a row meets all non-zeros that the columns have of its factor.
        factors = np.repeat(np.arange(first.shape[1]), np.diff(first.indptr))
        meetings = np.diff(second.indptr)[factors]
        ends = np.cumsum(meetings)
        own = np.repeat(np.arange(len(factors)), meetings)
        other = np.arange(len(own)) + np.repeat(second.indptr[factors] - ends + meetings, meetings)
        cells = first.indices[own] * second.shape[0] + second.indices[other]
        starts = np.r_[0, ends][first.indptr]
        parts = (first.data[own] * second.data[other], cells.astype(np.int32), starts.astype(np.int32))
        shape = (first.shape[0], second.shape[0])
        return cls(sparse.csc_array(parts, (math.prod(shape), first.shape[1])), shape)

    @classmethod
    def of_pairs(cls, factors: sparse.csr_array, rows: np.ndarray) -> Self:
        """For (m, 2) ``rows`` of the nodes' ``factors``."""
        products = factors[rows[:, 0]].multiply(factors[rows[:, 1]])
        return cls(sparse.csc_array(products), (len(rows),))

    def logits(self, coefficients: Tensor) -> Tensor:
        """Σ_f coefficient_f · v_if · v_jf in each cell."""
        return torch.from_numpy(self._matrix @ coefficients.numpy()).view(self._shape)

    def sums(self, weights: Tensor) -> Tensor:
        """(F,): Σ weight · v_if · v_jf, for a weight in each cell."""
        return torch.from_numpy(self._matrix.T @ weights.reshape(-1).numpy())

    def sums_by_node(self, weights: Tensor, nodes: Tensor, n_nodes: int) -> Tensor:
        """(F, n_nodes): ``sums`` over the cells of each node, given the node of each cell."""
        matrix = self._matrix
        parts = (matrix.data * weights.numpy()[matrix.indices], nodes.numpy()[matrix.indices], matrix.indptr)
        # Entries at the same place add up.
        return torch.from_numpy(sparse.csr_array(parts, (matrix.shape[1], n_nodes)).toarray())

    def add_moments(self, weights: Tensor, total: Tensor, start: int) -> None:
        """Add ``sums`` for each two factors f ≤ g to the matrix ``total``, at (start + f, start + g)."""
        first, second, products = self._kept_products or self._products()
        sums = torch.from_numpy(products @ weights.reshape(-1).numpy()).to(total.dtype)
        places = (first + start) * len(total) + second + start
        total.view(-1).index_add_(0, places, sums)

    @cached_property
    def _kept_products(self) -> tuple[Tensor, Tensor, sparse.csr_array] | None:
        """``_products``, unless they are too many to keep."""
        shared = np.bincount(self._matrix.indices)
        if shared @ (shared + 1) / 2 <= _MOST_KEPT * math.prod(self._shape):
            return self._products()
        return None

    def _products(self) -> tuple[Tensor, Tensor, sparse.csr_array]:
        """The (k,) factors f ≤ g that some cell has both of, and the (k, cells) products of their values."""
        by_cell = self._matrix.tocsr()
        n_cells, n_factors = by_cell.shape
        cells = np.repeat(np.arange(n_cells, dtype=np.int32), np.diff(by_cell.indptr))
        # Each entry meets itself and the later ones of its cell.
        entries = np.arange(by_cell.nnz)
        meetings = by_cell.indptr[1:][cells] - entries
        own = np.repeat(entries, meetings)
        other = np.arange(len(own)) - np.repeat(np.cumsum(meetings) - meetings - entries, meetings)
        which, keys = pd.factorize(by_cell.indices[own].astype(np.int64) * n_factors + by_cell.indices[other])
        values = by_cell.data[own] * by_cell.data[other]
        products = sparse.csr_array((values, (which.astype(np.int32), cells[own])), (len(keys), n_cells))
        return torch.from_numpy(keys // n_factors), torch.from_numpy(keys % n_factors), products
