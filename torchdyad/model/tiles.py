"""Tiles: blocks of dyads, made on the device from node features.

The tiles cover the pairs of profiles (i, j) with i ≤ j. Nothing here that runs once a tile
copies from the host or waits for the device.
"""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.model.basis import Basis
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
        kept: Whether its similarities and mask are cached.
    """

    rows: slice
    columns: slice
    width: int
    single: bool
    kept: bool = False
    unobserved: Cells | None = None
    covariates: list[Cells] = field(default_factory=list)
    dense: Tensor | None = None
    mask: Tensor | None = None

    def __post_init__(self) -> None:
        self.shape = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)
        self.on_diagonal = self.rows.start == self.columns.start


class Potentials(NamedTuple):
    """A_c θ, spread over the nodes.

    u_ij = left[i] · right[j] + dense · forth, and u_ji = u_ij + skew_left[i] · skew_right[j] + dense · skew.
    """

    left: Tensor
    right: Tensor
    forth: Tensor
    skew_left: Tensor
    skew_right: Tensor
    skew: Tensor
    reciprocity: Tensor


class Tiling:
    """The tiles of a basis, and their logits.

    Args:
        size: A tile holds up to size² dyads.
        least: The least number of tiles wanted.
        cache: Whether tiles may keep their similarities, which is right only while those are fixed.
    """

    def __init__(
        self,
        basis: Basis,
        size: int | None = None,
        dtype: torch.dtype = torch.float64,
        share: Share = EVERY_DYAD,
        least: int = 1,
        cache: bool = True,
    ) -> None:
        self.basis, self.dtype, self.share, self.device = basis, dtype, share, basis.device
        self.directed, self.family = basis.terms.directed, basis.model.family
        network, n = basis.network, len(basis.first)
        size = size or default_size(self.device, basis.n_dense)
        # Low, wide tiles waste less below the diagonal of a small network.
        height = max(1, min(size, max(n // 8, 112), n // least))
        height = -(-n // -(-n // height))
        height += -height % 16 * (height > 64)
        length = max(height, size * size // height)
        self.tiles = []
        for top in range(0, n, height):
            cuts = np.linspace(top, n, -(-(n - top) // length) + 1).astype(int).tolist()
            cuts[1] = max(cuts[1], min(top + height, n))
            for start, stop in zip(cuts, cuts[1:], strict=False):
                if start < stop:
                    rows, columns = slice(top, min(top + height, n)), slice(start, stop)
                    width = int(min(basis.widths[rows].max(), basis.widths[columns].max()))
                    self.tiles.append(Tile(rows, columns, width, bool(basis.single[rows].all())))

        room = CACHE_BYTES if cache else 0
        for tile in self.tiles:
            room -= tile.shape[0] * tile.shape[1] * dtype.itemsize * (basis.n_dense + (not share.whole))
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
        self._upper = torch.ones(height, height, dtype=dtype, device=self.device).triu_(1)
        self._keys = None if share.whole else share.keys(network.labels)[basis.first].to(self.device)
        self._area = max(tile.shape[0] * tile.shape[1] for tile in self.tiles)
        self._scratch = threading.local()
        # From θ to the coefficients of u_ij, of u_ji − u_ij, and of a mutual dyad's surplus.
        t, d, m = (
            basis.design if self.directed else (basis.design[0], *[torch.zeros_like(basis.design[0])] * 2)
        )
        self._expansion = torch.stack([t + d, -2 * d, m])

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
        # Compared in float64: a cast of the features could turn unequal values into equal ones.
        blocks = [
            module.compare(z[tile.rows], z[tile.columns]).to(self.dtype) for module, z in self.basis.encoded
        ]
        blocks += [self.filled(tile, cells) for cells in tile.covariates]
        dense = torch.stack(blocks).flatten(1)
        tile.dense = dense if tile.kept else None
        return dense

    def thin(self, tile: Tile, values: Tensor) -> Tensor:
        """Weight (..., r, c) ``values`` in place, so that count_i · count_j of them make a sum over dyads."""
        if tile.on_diagonal:
            r = tile.shape[0]
            if not tile.single:
                within = values.diagonal(dim1=-2, dim2=-1) * self._within[tile.rows]
            values[..., :r].mul_(self._upper[:r, :r])
            if not tile.single:
                values.diagonal(dim1=-2, dim2=-1).copy_(within)
        if tile.unobserved is not None:
            values.view(*values.shape[:-2], -1).index_fill_(-1, tile.unobserved[0], 0)
        if self._keys is not None:
            mask = tile.mask
            if mask is None:
                mask = self.share.holds(self._keys[tile.rows, None], self._keys[tile.columns]).to(self.dtype)
                tile.mask = mask if tile.kept else None
            values.mul_(mask)
        return values

    def present(self, tile: Tile) -> Tensor:
        """(r, c) weights that are 0 where the tile holds no observed dyad of the share."""
        return self.thin(tile, self.counts.new_ones(tile.shape))

    def potentials(self, theta: Tensor, effects: Tensor | None = None) -> Potentials:
        """Expand θ, and add the profiles' own (profiles, sides) ``effects`` on sending and receiving.

        The work on nodes is done in float64, so that large offsets in a column cancel.
        """
        basis, x = self.basis, self.basis.x
        expanded = self._expansion @ theta
        dense, products, ends = expanded[:2].split_with_sizes(
            [basis.n_dense, basis.n_factors, 2 * basis.n_own], 1
        )
        row, column, skew_row, skew_column = (x @ ends.reshape(4, -1).T).chunk(4, 1)
        if effects is not None:
            sends, receives = effects[:, :1], effects[:, -1:]
            row, column = row + sends, column + receives
            skew_row, skew_column = skew_row + (receives - sends), skew_column + (sends - receives)
        one, v = x[:, :1], x[:, 1 : 1 + basis.n_factors]
        parts = [torch.cat([row, one, v * products[0]], 1), torch.cat([one, column, v], 1), dense[0]]
        if self.directed:
            parts += [
                torch.cat([skew_row, one], 1),
                torch.cat([one, skew_column], 1),
                dense[1],
                expanded[2, basis.row.start],
            ]
        else:
            parts += [theta[:0]] * 4
        return Potentials(*(parts if self.dtype == theta.dtype else (part.to(self.dtype) for part in parts)))

    def logits(
        self, tile: Tile, at: Potentials, dense: Tensor | None, out: Tensor | None = None
    ) -> list[Tensor]:
        """u_ij and, if directed, u_ji, each (r, c).

        They go into ``out[0]`` and ``out[1]``, or else carry gradients.
        """
        used = 2 + tile.width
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
        if dense is not None and tile.covariates:
            back.view(1, -1).addmm_(at.skew[None], dense)
        return [forth, back]


def default_size(device: torch.device, n_dense: int) -> int:
    """A tile should fit a CPU's cache, or keep a GPU busy; its similarities must fit either's memory."""
    side, values = (384, 2**23) if device.type == "cpu" else (2048, 2**26)
    return min(side, int((values / max(n_dense, 1)) ** 0.5))
