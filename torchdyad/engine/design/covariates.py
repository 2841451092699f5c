"""A covariate of pairs, in the form that is quickest to read."""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.data.changes import entries

# An array may hold so many cells for each that is not zero; and more, up to a small number of cells in all.
_CELLS_A_VALUE = 2
_CELLS_A_VALUE_IF_SMALL = 20
_SMALL = 2**24


class Covariate:
    """An n × n ``matrix``. Where that takes little room it is read as an array, as a long row is slow to
    search.
    """

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self.matrix = matrix
        self.device = device
        cells = matrix.shape[0] ** 2
        self.is_array = cells < (_CELLS_A_VALUE_IF_SMALL if cells <= _SMALL else _CELLS_A_VALUE) * matrix.nnz

    @cached_property
    def _values(self) -> np.ndarray | sparse.csr_array:
        return self.matrix.toarray() if self.is_array else self.matrix

    @cached_property
    def array(self) -> Tensor:
        """If it ``is_array``: its values, on the device."""
        return torch.from_numpy(self._values).to(self.device)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether every pair has exactly the same value both ways."""
        return not (self._values != self._values.T).sum()

    def at(self, pairs: np.ndarray) -> np.ndarray:
        """(m,) its values at (m, 2) node positions."""
        return entries(self._values, pairs)
