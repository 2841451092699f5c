"""Tiles: blocks of rows by columns, made on the device from node features.

The tiles cover the pairs of profiles (i, j) with i ≤ j in each region.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.covariates import Covariate
from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.design.shared import SharedFactors
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.profiles import Profiles
from torchdyad.engine.sums.regions import Region
from torchdyad.support import limits, thresholds

Cells = tuple[Tensor, Tensor]
"""The non-zeros of a sparse matrix inside one tile: flat positions, and values."""


class _Masks:
    """What the tiles need to tell which of their cells are dyads."""

    def __init__(self, profiles: Profiles, partition: Partition, height: int) -> None:
        network = profiles.basis.network
        nodes = profiles.basis.nodes
        device = profiles.device
        self.partition = partition
        self.blocks = torch.from_numpy(network.block_codes[nodes]).to(device)
        self.keys = None if partition.whole else partition.keys(network)[nodes].to(device)
        self.upper = profiles.counts.new_ones(height, height).triu_(1)
        self.within = ((profiles.sizes - 1) / (2 * profiles.sizes)).to(profiles.dtype)

    def inside(self, rows: slice, columns: slice) -> Tensor:
        inside = self.blocks[rows, None] == self.blocks[columns]
        if self.keys is not None:
            inside &= self.partition.holds(self.keys[rows, None], self.keys[columns])
        return inside.to(self.upper.dtype)


class Tile(Block):
    """A run of rows by a run of columns.

    Attributes:
        kept: Whether its layers and its mask are cached.
        covariates: By slot and way, the covariates that dense layers read: its own cells, or all (n, n).
        unobserved: Cells to drop, where no list takes them away.
    """

    def __init__(
        self, profiles: Profiles, masks: _Masks, rows: slice, columns: slice, region: Region
    ) -> None:
        self.profiles = profiles
        self.rows = rows
        self.columns = columns
        self.ends = (rows, columns)
        self.shape = (rows.stop - rows.start, columns.stop - columns.start)
        self.width = int(min(profiles.widths[rows].max(), profiles.widths[columns].max()))
        self.binary = bool(profiles.single[rows].all())
        self.on_diagonal = rows.start == columns.start
        self.weight = region.weight
        self.masked = region.masked or masks.keys is not None
        self.kept = False
        self._masks = masks
        self.covariates: dict[tuple[int, bool], Cells | Tensor] = {}
        self.unobserved: Cells | None = None
        self._layers: Tensor | None = None
        self._mask: Tensor | None = None

    @cached_property
    def shared(self) -> SharedFactors | None:
        if not self.profiles.basis.has_rare_factors:
            return None
        return SharedFactors.of_tile(
            *(self.profiles.basis.v[ends].to(self.profiles.dtype) for ends in self.ends)
        )

    def filled(self, cells: Cells) -> Tensor:
        """The (r, c) block that holds ``cells``."""
        zeros = self.profiles.counts.new_zeros(self.shape[0] * self.shape[1])
        return zeros.scatter_(0, *cells).view(self.shape)

    def layers(self) -> Tensor | None:
        layers = self.layers_in(self.profiles.basis) if self._layers is None else self._layers
        self._layers = layers if self.kept else None
        return layers

    def layers_in(self, basis: Basis) -> Tensor | None:
        """``layers`` for another encoding of the same rows."""
        if not basis.dense:
            return None
        # Compared before the cast, which could turn unequal features into equal ones.
        layers = basis.values(basis.dense, *self.ends, self._covariate)
        return torch.stack([layer.to(self.profiles.dtype) for layer in layers])

    def _covariate(self, slot: int, back: bool) -> Tensor:
        """(r, c) a covariate from the rows to the columns, or ``back``."""
        values = self.covariates[slot, back]
        if not isinstance(values, Tensor):
            return self.filled(values)
        rows, columns = (self.profiles.nodes[ends] for ends in self.ends)
        return values[rows[:, None], columns]

    def logits(
        self, at: Predictor, layers: Tensor | None, out: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        basis = self.profiles.basis
        rows = self.rows
        columns = self.columns
        flat = None if layers is None else layers.flatten(1)
        into = [None, None] if out is None else out
        shared = None if at.left.requires_grad else self.shared
        forth = torch.mm(at.left[rows], at.right[columns].T, out=into[0])
        if shared is not None:
            forth += shared.logits(at.products)
        elif width := self.width:
            forth.addmm_(at.v[rows, :width] * at.products[:width], at.v[columns, :width].T)
        if flat is not None:
            forth.view(1, -1).addmm_(at.forth[None, : len(flat)], flat)
        if not basis.terms.directed:
            return [forth], at.reciprocity
        back = torch.addmm(forth, at.skew_left[rows], at.skew_right[columns].T, out=into[1])
        if flat is not None and 1 in basis.paired:
            back.view(1, -1).addmm_(at.skew[None, : len(flat)], flat)
        reciprocity = at.reciprocity
        if 2 in basis.paired:
            reciprocity = reciprocity + at.mutual_left[rows] @ at.right[columns, 2:].T
            if flat is not None:
                reciprocity = reciprocity + (at.mutual[: len(flat)] @ flat).view(self.shape)
        return [forth, back], reciprocity

    def weigh(self, values: Tensor) -> Tensor:
        if self.on_diagonal:
            r = self.shape[0]
            if not self.binary:
                within = values.diagonal(dim1=-2, dim2=-1) * self._masks.within[self.rows]
            values[..., :r].mul_(self._masks.upper[:r, :r])
            if not self.binary:
                values.diagonal(dim1=-2, dim2=-1).copy_(within)
        if self.unobserved is not None:
            values.view(*values.shape[:-2], -1).index_fill_(-1, self.unobserved[0], 0)
        if self.masked:
            mask = self._masks.inside(*self.ends) if self._mask is None else self._mask
            self._mask = mask if self.kept else None
            values.mul_(mask)
        return values

    def present(self) -> Tensor:
        """(r, c) weights that are 0 where the tile holds no dyad."""
        return self.weigh(self.profiles.counts.new_ones(self.shape))

    def by_counts(self, values: Tensor) -> Tensor:
        counts = self.profiles.counts
        if self.profiles.merged:
            return values * counts[self.rows, None] * counts[self.columns]
        return values

    def times(self, features: Tensor, weights: Tensor, side: int) -> Tensor:
        return features @ (weights if side else weights.mT)

    def margins(self, weights: Tensor, side: int) -> Tensor:
        counts = self.profiles.counts
        if side:
            return torch.stack([counts[self.rows] @ each for each in weights.unbind()])
        return weights @ counts[self.columns]

    def add_to(self, total: Tensor, values: Tensor, side: int, scale: float = 1) -> None:
        total[..., self.ends[side]].add_(values, alpha=scale)

    def outer(self, first: Tensor, second: Tensor, out: Tensor) -> Tensor:
        return torch.add(first[:, self.rows, None], second[:, None, self.columns], out=out)


def tiles_of(
    profiles: Profiles, partition: Partition, size: int | None, least: int, cache: bool
) -> list[Tile]:
    """The tiles of all regions.

    Args:
        size: A tile holds up to size² dyads.
        least: The least number of tiles wanted.
        cache: Whether tiles may keep their layers, which is right only while those are fixed.
    """
    basis = profiles.basis
    regions = profiles.regions
    size = size or default_size(profiles.device, len(basis.dense))
    shapes = [
        (number, region, *shape)
        for number, region in enumerate(regions)
        for shape in _cut(region, size, -(-least // len(regions)))
    ]
    heights = (rows.stop - rows.start for *_, rows, columns in shapes if rows.start == columns.start)
    masks = _Masks(profiles, partition, max(heights, default=0))
    tiles = []
    room = _room(profiles)
    for number, region, rows, columns in shapes:
        tile = Tile(profiles, masks, rows, columns, region)
        room -= tile.shape[0] * tile.shape[1] * profiles.dtype.itemsize * (len(basis.dense) + tile.masked)
        tile.kept = cache and room >= 0
        tile.typical = number if region.typical else None
        tiles.append(tile)
    for slot, back in itertools.product(basis.dense_covariates, (False, True)):
        parts = _by_tile(basis.covariates[slot], back, tiles)
        for tile, part in zip(tiles, parts, strict=True):
            tile.covariates[slot, back] = part
    return tiles


def _by_tile(covariate: Covariate, back: bool, tiles: list[Tile]) -> Iterable[Cells | Tensor]:
    if covariate.is_array:
        return [covariate.array.T if back else covariate.array] * len(tiles)
    return cells_of(tiles, covariate.matrix.T.tocsr() if back else covariate.matrix)


def _room(profiles: Profiles) -> float:
    """The bytes of layers and masks to keep. Keeping all halves a pass, and keeping some gains little."""
    if profiles.device.type == "cuda":
        return torch.cuda.mem_get_info(profiles.device)[0] / 4
    cells = sum(region.size for region in profiles.regions)
    needed = 1.1 * cells * profiles.dtype.itemsize * len(profiles.basis.dense)
    usual = thresholds.CACHE_BYTES
    return needed if usual < needed < min(3 * usual, limits.free_bytes() / 4) else usual


def cells_of(tiles: list[Tile], matrix: sparse.csr_array) -> Iterator[Cells]:
    """An n × n matrix over unmerged nodes, cut up by tile and put on the device."""
    if not tiles:
        return
    profiles = tiles[0].profiles
    matrix = matrix[profiles.basis.nodes][:, profiles.basis.nodes]
    for block in (matrix[tile.ends].tocoo() for tile in tiles):
        yield (
            torch.from_numpy(block.row.astype(np.int64) * block.shape[1] + block.col).to(profiles.device),
            torch.from_numpy(block.data).to(profiles.device, profiles.dtype),
        )


def _cut(region: Region, size: int, least: int) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of a region's tiles."""
    rows = region.rows
    columns = region.columns
    n = rows.stop - rows.start
    triangle = rows == columns
    # Low, wide tiles waste less below the diagonal of a small network.
    height = max(1, min(size, max(n // 8, 112) if triangle and not region.masked else n, n // least))
    height = -(-n // -(-n // height))
    height += -height % 16 * (height > 64)
    length = max(height, size * size // height)
    for top in range(rows.start, rows.stop, height):
        strip = slice(top, min(top + height, rows.stop))
        start = top if triangle else columns.start
        for span in _spans(strip, start, columns.stop, -(-(columns.stop - start) // length)):
            yield strip, span


def _spans(rows: slice, start: int, stop: int, parts: int) -> list[slice]:
    """Nearly equal runs of columns. One that starts on the diagonal holds all of its square."""
    if parts == 1:
        return [slice(start, stop)]
    cuts = np.linspace(start, stop, parts + 1).astype(int)
    cuts[1:] = np.maximum(cuts[1:], rows.stop if start == rows.start else 0)
    return [slice(a, b) for a, b in itertools.pairwise(cuts.tolist()) if a < b]


def default_size(device: torch.device, n_dense: int) -> int:
    """A tile should fit a CPU's cache, or keep a GPU busy; its similarities must fit either's memory."""
    side, values = (384, 2**23) if device.type == "cpu" else (2048, 2**26)
    return min(side, int((values / max(n_dense, 1)) ** 0.5))
