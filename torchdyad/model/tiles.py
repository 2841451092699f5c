"""Tiles: blocks of dyads, made on the device from node features.

The tiles cover the pairs of profiles (i, j) with i ≤ j. Nothing here that runs once a tile
copies from the host or waits for the device.
"""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.model.basis import Basis
from torchdyad.model.potentials import Potentials
from torchdyad.model.regions import Region
from torchdyad.model.share import EVERY_DYAD, Share

# Similarities and masks of tiles are kept for the next pass until they fill this much.
CACHE_BYTES = 2**29

Cells = tuple[Tensor, Tensor]
"""The non-zeros of a sparse matrix inside one tile: flat positions, and values."""


@dataclass(eq=False)
class Tile:
    """A block of rows by a block of columns.

    Attributes:
        width: The number of factor columns in which a row and a column can both be non-zero.
        single: Whether each row is one node.
        weight, masked, typical: Those of its region.
        region: The number of its region.
        whole: Its number, which the pieces of one tile share.
        kept: Whether its similarities and mask are cached.
    """

    rows: slice
    columns: slice
    width: int
    single: bool
    weight: float = 1.0
    masked: bool = False
    typical: bool = False
    region: int = 0
    whole: int = 0
    kept: bool = False
    unobserved: Cells | None = None
    covariates: list[Cells] = field(default_factory=list)
    dense: Tensor | None = None
    mask: Tensor | None = None

    def __post_init__(self) -> None:
        self.shape = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)
        self.on_diagonal = self.rows.start == self.columns.start


class Tiling:
    """The tiles of a basis, and their logits.

    Args:
        size: A tile holds up to size² dyads.
        least: The least number of tiles wanted.
        cache: Whether tiles may keep their similarities, which is right only while those are fixed.
        pieces: Into how many each tile is cut again, so that ranks can share it.
    """

    def __init__(
        self,
        basis: Basis,
        size: int | None = None,
        dtype: torch.dtype = torch.float64,
        share: Share = EVERY_DYAD,
        least: int = 1,
        cache: bool = True,
        pieces: int = 1,
    ) -> None:
        self.basis, self.dtype, self.share, self.device = basis, dtype, share, basis.device
        self.directed, self.family = basis.terms.directed, basis.model.family
        network, size = basis.network, size or default_size(self.device, basis.n_dense)
        self.tiles: list[Tile] = []
        shapes = (
            (number, region, *shape)
            for number, region in enumerate(basis.regions)
            for shape in _cut(region, size, -(-least // len(basis.regions)))
        )
        for k, (number, region, rows, whole) in enumerate(shapes):
            for columns in _spans(rows, whole.start, whole.stop, pieces):
                width = int(min(basis.widths[rows].max(), basis.widths[columns].max()))
                single = bool(basis.single[rows].all())
                self.tiles.append(Tile(rows, columns, width, single, *region[2:], number, k))

        room = CACHE_BYTES if cache else 0
        for tile in self.tiles:
            room -= (
                tile.shape[0]
                * tile.shape[1]
                * dtype.itemsize
                * (basis.n_dense + (tile.masked or not share.whole))
            )
            tile.kept = cache and room >= 0
        if len(network.unobserved):
            ends = np.concatenate([network.unobserved, network.unobserved[:, ::-1]]).T
            unobserved = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(network.n_nodes,) * 2)
            for tile, cells in zip(self.tiles, self.cells(unobserved), strict=True):
                tile.unobserved = cells
        covariates = [network.dyadic[name] for name in basis.terms.covariates]
        for matrix in (*covariates, *(matrix.T.tocsr() for matrix in covariates)):
            for tile, cells in zip(self.tiles, self.cells(matrix), strict=True):
                tile.covariates.append(cells)

        self.counts = basis.counts.to(dtype)
        self._within = ((basis.counts - 1) / (2 * basis.counts)).to(dtype)
        height = max((tile.shape[0] for tile in self.tiles if tile.on_diagonal), default=0)
        self._blocks = torch.from_numpy(network.block_codes[basis.first]).to(self.device)
        self._upper = torch.ones(height, height, dtype=dtype, device=self.device).triu_(1)
        self._keys = None if share.whole else share.keys(network.labels)[basis.first].to(self.device)
        self._area = max(tile.shape[0] * tile.shape[1] for tile in self.tiles)
        self._scratch = threading.local()

    def cells(self, matrix: sparse.csr_array) -> list[Cells]:
        """An n × n matrix over the nodes, cut up by tile and put on the device."""
        matrix = matrix[self.basis.first][:, self.basis.first]
        blocks = (matrix[tile.rows, tile.columns].tocoo() for tile in self.tiles)
        return [
            (
                torch.from_numpy(block.row.astype(np.int64) * block.shape[1] + block.col).to(self.device),
                torch.from_numpy(block.data).to(self.device, self.dtype),
            )
            for block in blocks
        ]

    def ties(self) -> dict[Tile, tuple[Cells, ...]]:
        """Each tile's ties from its rows to its columns and, if directed, those back."""
        adjacency = self.basis.network.adjacency()
        ends = [adjacency, sparse.csr_array(adjacency.T)][: self.family.sides]
        return dict(zip(self.tiles, zip(*map(self.cells, ends), strict=True), strict=True))

    def filled(self, tile: Tile, cells: Cells) -> Tensor:
        """The (r, c) block that holds ``cells``."""
        return self.counts.new_zeros(tile.shape[0] * tile.shape[1]).scatter_(0, *cells).view(tile.shape)

    def scratch(self, tile: Tile, layers: int | None = None, use: str = "logits") -> Tensor:
        """Working space, by default (family.layers, r, c), that this thread's next tile overwrites.

        Each ``use`` has its own, and always asks for the same number of layers.
        """
        (r, c), layers = tile.shape, layers or self.family.layers
        if not hasattr(self._scratch, use):
            setattr(self._scratch, use, self.counts.new_empty(layers * self._area))
        return getattr(self._scratch, use).as_strided((layers, r, c), (r * c, c, 1))

    def dense(self, tile: Tile) -> Tensor | None:
        """The dense part of the basis, (D, r·c), if there is one."""
        if tile.dense is not None or not self.basis.n_dense:
            return tile.dense
        # Compared before the cast, which could turn unequal features into equal ones.
        layers = self.basis.layers(
            tile.rows, tile.columns, [self.filled(tile, cells) for cells in tile.covariates]
        )
        dense = torch.stack([layer.to(self.dtype) for layer in layers]).flatten(1)
        tile.dense = dense if tile.kept else None
        return dense

    def thin(self, tile: Tile, values: Tensor, weighted: bool = True) -> Tensor:
        """Weight (..., r, c) ``values`` in place, so that count_i · count_j of them make a sum over dyads.

        Unless ``weighted``, the caller multiplies by the tile's own weight.
        """
        if weighted and tile.weight != 1:
            values.mul_(tile.weight)
        if tile.on_diagonal:
            r = tile.shape[0]
            if not tile.single:
                within = values.diagonal(dim1=-2, dim2=-1) * self._within[tile.rows]
            values[..., :r].mul_(self._upper[:r, :r])
            if not tile.single:
                values.diagonal(dim1=-2, dim2=-1).copy_(within)
        if tile.unobserved is not None:
            values.view(*values.shape[:-2], -1).index_fill_(-1, tile.unobserved[0], 0)
        if self._keys is not None or tile.masked:
            if (mask := tile.mask) is None:
                inside = self._blocks[tile.rows, None] == self._blocks[tile.columns]
                if self._keys is not None:
                    inside &= self.share.holds(self._keys[tile.rows, None], self._keys[tile.columns])
                mask = inside.to(self.dtype)
                tile.mask = mask if tile.kept else None
            values.mul_(mask)
        return values

    def present(self, tile: Tile) -> Tensor:
        """(r, c) weights that are 0 where the tile holds no observed dyad of the share."""
        return self.thin(tile, self.counts.new_ones(tile.shape))

    def logits(
        self, tile: Tile, at: Potentials, dense: Tensor | None, out: Tensor | None = None
    ) -> list[Tensor]:
        """u_ij and, if directed, u_ji, each (r, c).

        They go into ``out[0]`` and ``out[1]``, or else carry gradients.
        """
        used = 2 + self.basis.y.shape[1] + tile.width
        forth = torch.mm(
            at.left[tile.rows, :used], at.right[tile.columns, :used].T, out=None if out is None else out[0]
        )
        if dense is not None:
            forth.view(1, -1).addmm_(at.forth[None], dense)
        if not self.directed:
            return [forth]
        back = torch.addmm(
            forth, at.skew_left[tile.rows], at.skew_right[tile.columns].T, out=None if out is None else out[1]
        )
        if dense is not None and 1 in self.basis.paired:
            back.view(1, -1).addmm_(at.skew[None], dense)
        return [forth, back]

    def reciprocity(self, tile: Tile, at: Potentials, dense: Tensor | None) -> Tensor:
        """What a mutual dyad adds to u_ij + u_ji: one number, or (r, c) where it varies."""
        if 2 not in self.basis.paired:
            return at.reciprocity
        surplus = (
            at.reciprocity
            + at.mutual_left[tile.rows] @ at.right[tile.columns, 2 : 2 + self.basis.y.shape[1]].T
        )
        return surplus if dense is None else surplus + (at.mutual @ dense).view(tile.shape)


def _cut(region: Region, size: int, least: int) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of a region's tiles."""
    rows, columns = region.rows, region.columns
    n, triangle = rows.stop - rows.start, rows == columns
    # Low, wide tiles waste less below the diagonal of a small network.
    height = max(1, min(size, max(n // 8, 112) if triangle and not region.masked else n, n // least))
    height = -(-n // -(-n // height))
    height += -height % 16 * (height > 64)
    length = max(height, size * size // height)
    for top in range(rows.start, rows.stop, height):
        strip, start = slice(top, min(top + height, rows.stop)), top if triangle else columns.start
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
