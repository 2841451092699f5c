"""Factors that few nodes have, such as the words of a vocabulary. A tile lists the cells that share each.

A dense product costs a multiplication for each cell and factor, and its information one for each pair of
factors. The lists cost one for each factor, or pair of factors, that the two nodes of a cell have in common.
"""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

# An entry of a list costs about as much as this many factors of a dense product.
_ENTRY_COST = 25
_FEWEST_FACTORS = 96
_MOST_ENTRIES = 40_000_000


def are_rare(present: np.ndarray) -> bool:
    """Whether lists pay, and fit into memory, for factors that (rows, F) nodes have or lack."""
    rows, n_factors = present.shape
    if n_factors < _FEWEST_FACTORS:
        return False
    entries = np.square(present.sum(0), dtype=float).sum() / 2
    return entries < _MOST_ENTRIES and _ENTRY_COST * entries < n_factors * rows**2 / 2


class SharedFactors:
    """The (r·c, F) matrix of v_if · v_jf, from the factors of a tile's r rows and c columns."""

    def __init__(self, of_rows: Tensor, of_columns: Tensor) -> None:
        first, second = (sparse.csc_array(each.numpy()) for each in (of_rows, of_columns))
        self._shape = (first.shape[0], second.shape[0])
        # Each non-zero of a row meets all non-zeros that the columns have of its factor.
        factors = np.repeat(np.arange(first.shape[1]), np.diff(first.indptr))
        meetings = np.diff(second.indptr)[factors]
        ends = np.cumsum(meetings)
        own = np.repeat(np.arange(len(factors)), meetings)
        other = np.arange(len(own)) + np.repeat(second.indptr[factors] - ends + meetings, meetings)
        cells = first.indices[own] * second.shape[0] + second.indices[other]
        starts = np.r_[0, ends][first.indptr]
        parts = (first.data[own] * second.data[other], cells.astype(np.int32), starts.astype(np.int32))
        self._matrix = sparse.csc_array(parts, (self._shape[0] * self._shape[1], first.shape[1]))

    def logits(self, coefficients: Tensor) -> Tensor:
        """(r, c): Σ_f coefficient_f · v_if · v_jf."""
        return torch.from_numpy(self._matrix @ coefficients.numpy()).view(self._shape)

    def sums(self, weights: Tensor) -> Tensor:
        """(F,): Σ weight · v_if · v_jf, for (r, c) weights."""
        return torch.from_numpy(self._matrix.T @ weights.reshape(-1).numpy())

    def moments(self, weights: Tensor) -> Tensor:
        """(F, F): the same for the products of two factors."""
        weighted = self._matrix.copy()
        weighted.data *= weights.reshape(-1).numpy()[weighted.indices]
        return torch.from_numpy((weighted.T @ self._matrix.tocsr()).toarray())
