"""All effects that a chain samples, as one vector r; and their covariances, as one vector σ."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

LEAST_VARIANCE = 1e-7
"""A covariance is kept above this, so that it has an inverse. As an SD it counts as zero."""


@dataclass(frozen=True, eq=False)
class SampledEffect:
    """One effect, whose units have ``width`` values each.

    Attributes:
        matrix: (persons × sides, units × width), from its values to what they add to each person's ties.
        entries: The places on and above the diagonal of its covariance that are estimated. There are none if
            each value is a parameter of its own.
    """

    name: str
    matrix: sparse.csr_array
    width: int
    entries: tuple[tuple[int, int], ...]

    @property
    def n_units(self) -> int:
        return self.matrix.shape[1] // self.width

    @property
    def directions(self) -> np.ndarray:
        """(entries, width, width): how the covariance changes with each of its entries."""
        directions = np.zeros((len(self.entries), self.width, self.width))
        for k, (row, column) in enumerate(self.entries):
            directions[k, row, column] = directions[k, column, row] = 1
        return directions

    def covariance(self, entries: np.ndarray) -> np.ndarray:
        return np.tensordot(entries, self.directions, 1)

    def entries_of(self, matrix: np.ndarray) -> np.ndarray:
        return np.array([matrix[place] for place in self.entries])


@dataclass(frozen=True)
class Part:
    """An effect, with the places of its ``values`` in r and of its covariance's ``entries`` in σ."""

    effect: SampledEffect
    values: slice
    entries: slice

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """(..., units, width) from (..., len(r))."""
        return values[..., self.values].reshape(*values.shape[:-1], -1, self.effect.width)

    def covariance(self, sigma: np.ndarray) -> np.ndarray:
        return self.effect.covariance(sigma[self.entries])


class Stack:
    """Effects side by side.

    Attributes:
        parts, normal: All of them, and those that have a normal prior.
        matrix: J, with which r adds J r to the persons' ties. So the statistic of r is Jᵀ times the degrees.
    """

    def __init__(self, effects: Sequence[SampledEffect]) -> None:
        values = _slices([effect.matrix.shape[1] for effect in effects])
        entries = _slices([len(effect.entries) for effect in effects])
        self.parts = [Part(*each) for each in zip(effects, values, entries, strict=True)]
        self.normal = [part for part in self.parts if part.effect.entries]
        self.matrix = sparse.csr_array(sparse.hstack([effect.matrix for effect in effects]))

    def sigma_of(self, covariances: Mapping[str, np.ndarray]) -> np.ndarray:
        """σ, from each normal effect's covariance by its name."""
        entries = [part.effect.entries_of(covariances[part.effect.name]) for part in self.normal]
        return np.concatenate([np.empty(0), *entries])

    def precision(self, sigma: np.ndarray, power: float = 1.0) -> sparse.csr_array:
        """Λ, the inverse covariance of r under its prior, to some ``power``. It is zero for flat effects."""
        blocks = []
        for part in self.parts:
            block = np.zeros((part.effect.width,) * 2)
            if part.effect.entries:
                variances, axes = np.linalg.eigh(part.covariance(sigma))
                block = axes * np.maximum(variances, LEAST_VARIANCE) ** -power @ axes.T
            blocks.append(block_diagonal(np.broadcast_to(block, (part.effect.n_units, *block.shape))))
        return sparse.csr_array(sparse.block_diag(blocks))


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """The matrix that has (k, width, width) blocks along its diagonal."""
    count, width, _ = blocks.shape
    places = np.arange(count + 1)
    return sparse.bsr_array((blocks, places[:-1], places), shape=(count * width,) * 2).tocsr()


def _slices(sizes: list[int]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
