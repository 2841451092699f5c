"""Learned scores as link prediction uses them: one that sees the ties, and one that is not symmetric."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, normalize

from torchdyad.terms.encoders import Standardize
from torchdyad.terms.similarity import Encoded
from torchdyad.terms.sparse_rows import Inputs, SparseRows, on_host

# A cosine does not change with the scale of a map. At this root mean square, the default rate suits it.
_WEIGHT_SIZE = 0.25
# Features that are nowhere negative, and mostly zero, are weighted as words are.
_MOSTLY_ZERO = 0.7
_POWER_STEPS = 3
_FIRST_OWN_WEIGHT = 0.1
_FIRST_BEND = 0.5
_MOST_DEGREE_WEIGHT = 0.25
# Its square is about the greatest number of nodes.
_DIRECTIONS = 1499


class Projection(nn.Module):
    """A learned linear map of the features x, which starts as their leading principal axes.

    Tags and counts of words are weighted by the log of their rarity, as in TF-IDF. Other numbers are
    standardised.
    """

    column_weights: Tensor

    def __init__(self, x: Inputs, dimensions: int) -> None:
        super().__init__()
        matrix = on_host(x)
        present = np.asarray((matrix != 0).sum(0)).ravel()
        are_words = sparse.issparse(matrix) or (
            matrix.min() >= 0 and present.mean() < (1 - _MOSTLY_ZERO) * len(x)
        )
        self.standardize: nn.Module = nn.Identity()
        weights = np.ones(x.shape[1])
        if are_words:
            weights = np.log((1 + len(x)) / np.maximum(present, 1))
            matrix = sparse.csr_array(matrix) @ sparse.diags_array(weights)
            lengths = np.sqrt(matrix.power(2).sum(1))
            matrix = sparse.diags_array(1 / np.maximum(lengths, 1e-12)) @ matrix
        else:
            assert isinstance(x, Tensor)
            self.standardize = Standardize(x)
            matrix = (self.standardize(x) - self.standardize(x).mean(0)).numpy()
        axes = _principal_axes(matrix, min(dimensions, x.shape[1]))
        self.register_buffer("column_weights", torch.from_numpy(weights))
        self.weight = nn.Parameter(torch.from_numpy(axes * _WEIGHT_SIZE * math.sqrt(len(axes))))

    def forward(self, x: Inputs, dropout: float = 0.0) -> Tensor:
        """(n, d) → (n, dimensions)."""
        x = self.standardize(x)
        if isinstance(x, SparseRows):
            x = replace(x, values=nn.functional.dropout(x.values, dropout, self.training))
        else:
            x = nn.functional.dropout(x, dropout, self.training)
        return x @ (self.column_weights[:, None] * self.weight)


def _principal_axes(matrix: Any, k: int) -> np.ndarray:
    """(d, k): about the leading right singular vectors, by subspace iteration from torch's generator."""
    axes = torch.randn(matrix.shape[1], k, dtype=torch.float64).numpy()
    for _ in range(_POWER_STEPS):
        # The small multiple of the axes keeps their rank where the matrix has less.
        axes = np.linalg.qr(matrix.T @ (matrix @ axes) + 1e-9 * axes)[0]
    return np.ascontiguousarray(axes)


class Graph(Encoded):
    """The cosine of a learned linear map of the features, smoothed over the ties.

    A step replaces z by D^-½ (A + I) D^-½ z, as in a graph convolution, with A the ties in both directions
    and D the degrees plus one. Each further step counts twice as much as the one before.

    Three more numbers are learned. Each node adds a random direction of its own to z, so that common
    neighbours count where the features tell little. The cosine is bent, as its first tenth may matter more
    than its last. And the two ends' log degrees are added, at a small weight.

    Args:
        dimensions: The width of z.
        steps: How many ties away a node's features reach.
        dropout: The share of the features' entries that each step of learning leaves out.
    """

    takes_sparse = True

    def __init__(self, dimensions: int = 128, steps: int = 2, dropout: float = 0.5) -> None:
        super().__init__()
        self.dimensions = dimensions
        self.steps = steps
        self.dropout = dropout

    def prepare(self, x: Any) -> None:
        self.projection = Projection(x, self.dimensions)
        self.own_weight = nn.Parameter(torch.tensor(_FIRST_OWN_WEIGHT))
        self.bend = nn.Parameter(torch.tensor(_FIRST_BEND))
        self.degree_weight = nn.Parameter(torch.tensor(0.0))
        # A node's own direction is the product of one row of each table, so that new nodes get one too.
        self.register_buffer("directions", torch.randn(2, _DIRECTIONS, self.dimensions))

    def spread(self, x: Any) -> float:
        return 0.5

    def encode(self, x: Any, edge_index: Tensor) -> Tensor:  # type: ignore[override]
        """(n, dimensions + 1): z, of length 1, and what the node's degree adds."""
        z = normalize(self.projection(x, self.dropout), dim=1)
        z = nn.functional.pad(z, (0, self.dimensions - z.shape[1]))
        z = z + self.own_weight * self._own_directions(len(z))
        neighbours = _Neighbours(edge_index, len(z), z.dtype)
        total = z
        for step in range(1, self.steps + 1):
            z = _Smoothing.apply(z, neighbours)
            total = total + 2**step * z
        popularity = _MOST_DEGREE_WEIGHT * self.degree_weight.tanh() * neighbours.degrees.log()
        return torch.cat([normalize(total, dim=1), popularity[:, None]], 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return self._bent(a[:, :-1] @ b[:, :-1].T) + a[:, -1:] + b[:, -1]

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        popularity = a[:, -1] + b[:, -1]
        return self._bent(torch.linalg.vecdot(a, b) - a[:, -1] * b[:, -1]) + popularity

    def _bent(self, cosines: Tensor) -> Tensor:
        """A rising parabola through (0, 0) and (1, 1)."""
        return cosines + self.bend.tanh() * cosines * (1 - cosines.abs())

    def _own_directions(self, n: int) -> Tensor:
        first, second = self.get_buffer("directions")
        nodes = torch.arange(n, device=first.device)
        other = (nodes + nodes // _DIRECTIONS) % _DIRECTIONS
        return (first[nodes % _DIRECTIONS] * second[other]) / math.sqrt(self.dimensions)


class _Neighbours:
    """D^-½ (A + I) D^-½ by rows. A pair that is listed in both directions counts once."""

    def __init__(self, edge_index: Tensor, n: int, dtype: torch.dtype) -> None:
        source, target = edge_index
        selves = torch.arange(n, device=edge_index.device)
        keys = torch.cat([source * n + target, target * n + source, selves * (n + 1)]).sort().values
        # Repeats get no weight. Dropping them would make the host wait for their number.
        is_first = torch.diff(keys, prepend=keys[:1] - 1) > 0
        rows = keys // n
        self.columns = keys % n
        self.starts = torch.searchsorted(rows, selves)
        degrees = torch.zeros(n, device=keys.device).index_add_(
            0, rows, is_first.to(torch.get_default_dtype())
        )
        self.degrees = degrees.to(dtype)
        scales = self.degrees.rsqrt()
        self.weights = scales[rows] * scales[self.columns] * is_first

    def times(self, z: Tensor) -> Tensor:
        weights = self.weights.to(z.dtype)
        return embedding_bag(
            self.columns, z.contiguous(), self.starts, mode="sum", per_sample_weights=weights
        )


class _Smoothing(torch.autograd.Function):
    """The matrix is symmetric, so the backward pass is the same product, and nothing is kept for each tie."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, neighbours: _Neighbours) -> Tensor:
        ctx.neighbours = neighbours
        return neighbours.times(z)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.neighbours.times(gradient), None


class TwoTower(Encoded):
    """The cosine of one learned map of the sender's features and another of the receiver's.

    It need not be symmetric, so it serves in ``affinity``. Both maps are linear, with a constant.

    Args:
        dimensions: The width of each map.
    """

    def __init__(self, dimensions: int = 32) -> None:
        super().__init__()
        self.dimensions = dimensions

    def spread(self, x: Tensor) -> float:
        return 0.5

    def prepare(self, x: Tensor) -> None:
        self.towers = nn.ModuleList(Projection(x, self.dimensions) for _ in range(2))
        # The towers start alike, which is homophily. Their constants add a dimension, so that even one
        # column gives a cosine that varies smoothly.
        first, second = self.towers
        second.load_state_dict(first.state_dict())
        size = float(first(x).detach().square().sum(1).mean().sqrt()) or 1.0
        constants = torch.zeros(2, 1 + min(self.dimensions, x.shape[1]), dtype=x.dtype)
        constants[:, -1] = _WEIGHT_SIZE
        self.constants = nn.Parameter(constants)
        self.register_buffer("size", torch.tensor(size, dtype=x.dtype))

    def encode(self, x: Tensor) -> Tensor:
        """(n, 2e): each node as a sender, and then as a receiver."""
        ends = [
            normalize(nn.functional.pad(tower(x) / self.size, (0, 1)) + constant, dim=1)
            for tower, constant in zip(self.towers, self.constants, strict=True)
        ]
        return torch.cat(ends, 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return a.chunk(2, 1)[0] @ b.chunk(2, 1)[1].T

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        return (a.chunk(2, 1)[0] * b.chunk(2, 1)[1]).sum(1)

    def bounds(self, z: Tensor) -> tuple[float, float]:
        return -1.0, 1.0
