"""A sparse matrix of node features, which works on every device and under autocast."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag


@dataclass(frozen=True, eq=False)
class SparseRows:
    """An (n, d) matrix by rows, of which only the non-zeros are held.

    Attributes:
        columns, values: (non-zeros,), row after row.
        starts: (n,) where each row begins in those.
    """

    columns: Tensor
    values: Tensor
    starts: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseRows":
        return cls(
            torch.from_numpy(matrix.indices.astype(np.int64)),
            torch.from_numpy(matrix.data.astype(float)),
            torch.from_numpy(matrix.indptr[:-1].astype(np.int64)),
            matrix.shape,
        )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def device(self) -> torch.device:
        return self.values.device

    def to(self, device: torch.device, dtype: torch.dtype) -> "SparseRows":
        return SparseRows(
            self.columns.to(device), self.values.to(device, dtype), self.starts.to(device), self.shape
        )

    def __matmul__(self, matrix: Tensor) -> Tensor:
        """(n, e) from a dense (d, e), with gradients in that."""
        weights = self.values.to(matrix.dtype)
        return embedding_bag(self.columns, matrix, self.starts, mode="sum", per_sample_weights=weights)

    def scipy(self) -> sparse.csr_array:
        starts = np.r_[self.starts.cpu().numpy(), len(self.columns)]
        return sparse.csr_array((self.values.cpu().numpy(), self.columns.cpu().numpy(), starts), self.shape)


Inputs = Tensor | SparseRows
"""The (n, d) features that a module reads."""


def on_host(x: Inputs) -> np.ndarray | sparse.csr_array:
    return x.scipy() if isinstance(x, SparseRows) else x.cpu().numpy()
