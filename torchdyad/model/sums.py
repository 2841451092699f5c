"""Weighted sums of the basis φ over dyads, gathered tile by tile.

Within a tile the work is in the tiles' dtype. Whatever crosses tiles is added in float64.
"""

import torch
from torch import Tensor

from torchdyad.model.potentials import Potentials
from torchdyad.model.tiles import Tile, Tiling


class Weighted:
    """What the sums need of a tiling and never changes: the nodes' rows, weighted by their counts.

    Attributes:
        spare: The potentials of the last pass, whose memory the next one takes over.
    """

    spare: Potentials | None = None

    def __init__(self, tiling: Tiling) -> None:
        self.tiling, self.basis, self.counts = tiling, tiling.basis, tiling.counts
        basis = tiling.basis
        self.x = basis.x * basis.counts[:, None] if basis.merged else basis.x
        self.narrow_x, self.v = self.x.to(tiling.dtype), basis.x[:, 1 : 1 + basis.n_factors].to(tiling.dtype)
        self.x_by_column = self.narrow_x[:, : 1 + basis.n_factors].T.contiguous()
        self.v_by_column = self.v.T.contiguous() if basis.merged else self.x_by_column[1:]
        self.plain_y = basis.y.to(tiling.dtype)
        self.y = self.plain_y * self.counts[:, None]
        self.pairs, self.y_pairs = basis.together.to(tiling.device), basis.y_together.to(tiling.device)
        # For each width of a tile, how many of those pairs it needs.
        self.pairs_within = torch.searchsorted(
            basis.together[0].contiguous(), torch.arange(basis.n_factors + 1)
        ).tolist()

    def by_counts(self, tile: Tile, weights: Tensor) -> Tensor:
        return (
            weights * self.counts[tile.rows, None] * self.counts[tile.columns]
            if self.basis.merged
            else weights
        )


def column_logs(z: Tensor) -> Tensor:
    """Σ_i log z_ij, with one logarithm for every 16 rows: (r, c) → (c,)."""
    whole = len(z) - len(z) % 16
    logs = z[:whole].view(16, whole // 16, z.shape[1]).prod(0).log_().sum(0)
    return logs.add_(z[whole:].prod(0).log_()) if whole < len(z) else logs


class FirstSums:
    """Σ_dyads weight · φ for each channel, and one plain sum beside them."""

    def __init__(self, weighted: Weighted) -> None:
        self.weighted, basis = weighted, weighted.basis
        channels = len(basis.design)
        self.sided = min(channels, 2)
        by_node = basis.x.new_zeros(1 + channels + self.sided, len(basis.x))
        self.plain, self.by_node = by_node[0], by_node[1:]
        self.rows, self.columns = self.by_node.split_with_sizes([channels, self.sided])
        self.sums = basis.x.new_zeros(channels, basis.size)
        self._products = self.sums[0, basis.products]
        self._crossed = basis.x.new_zeros(channels, *basis.y.shape[1:] * 2)

    def add_plain(self, tile: Tile, by_column: Tensor, scale: float = 1) -> None:
        """Add to the plain sum a tile's (c,) sums over its rows' nodes."""
        self.plain[tile.columns].add_(by_column, alpha=scale)

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None, scale: float = 1) -> None:
        """Add ``scale`` times a tile's thinned ``weights``, (channels, r, c)."""
        weighted, rows, columns, width = self.weighted, tile.rows, tile.columns, tile.width
        channels = weights.unbind()
        # x starts with the counts, so one product gives the rows' sums too.
        across = weighted.x_by_column[: 1 + width, columns] @ channels[0].T
        self.rows[0, rows].add_(across[0], alpha=scale)
        if width:
            self._products[:width].add_(
                across[1:].mul_(weighted.x_by_column[1 : 1 + width, rows]).sum(1), alpha=scale
            )
        if len(channels) > 1:
            self.rows[1:, rows].add_(weights[1:] @ weighted.counts[columns], alpha=scale)
        counts = weighted.counts[rows]
        for k in range(self.sided):
            self.columns[k, columns].add_(counts @ channels[k], alpha=scale)
        for k in weighted.basis.paired:
            if dense is not None:
                self.sums[k, : len(dense)].add_(
                    dense @ weighted.by_counts(tile, channels[k]).view(-1), alpha=scale
                )
            if weighted.y.shape[1]:
                self._crossed[k].add_(weighted.y[rows].T @ (channels[k] @ weighted.y[columns]), alpha=scale)

    def total(self) -> Tensor:
        """(1 + p,): the plain sum, then the channels' sums carried over to θ."""
        basis, ends = self.weighted.basis, self.by_node @ self.weighted.x
        self.sums[:, basis.row] = ends[: len(self.rows)]
        self.sums[: self.sided, basis.column] = ends[len(self.rows) :]
        if basis.y.shape[1]:
            self.sums[:, basis.crossed] = self._crossed[:, basis.cells[0], basis.cells[1]]
        return torch.cat([self.plain[None] @ basis.counts, self.sums.view(-1) @ basis.design.flatten(0, 1)])


class NodeSums:
    """For each profile, Σ weight · φ over the dyads of one of its nodes.

    Args:
        only: The one tile that will be added, if the sums are for its rows and columns alone.
    """

    def __init__(self, weighted: Weighted, only: Tile | None = None) -> None:
        self.weighted, self.only, basis = weighted, only, weighted.basis
        # By side: first as the row node of its dyads, then as the column node.
        sizes = only.shape if only else [len(basis.x)] * 2
        self.dense = [basis.x.new_zeros(basis.n_dense, size) for size in sizes]
        self.other = [basis.x.new_zeros(size, basis.n_own) for size in sizes]
        self.other_y = [basis.x.new_zeros(size, basis.y.shape[1]) for size in sizes]

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None) -> None:
        """Add a tile's thinned (r, c) ``weights``."""
        weighted = self.weighted
        product = None if dense is None else dense.view(-1, *tile.shape) * weights
        for side, (own, others) in enumerate(((tile.rows, tile.columns), (tile.columns, tile.rows))):
            own, towards = slice(None) if self.only else own, weights.T if side else weights
            self.other[side][own].add_(towards @ weighted.narrow_x[others])
            if weighted.y.shape[1]:
                self.other_y[side][own].add_(towards @ weighted.y[others])
            if product is not None:
                self.dense[side][:, own].add_(_margins(product, weighted.counts[others], side))

    def carry(self, side: int, design: Tensor, out: Tensor, scale: float = 1) -> None:
        """Add the sums times a (B, p) ``design`` to ``out``, a few profiles at a time to spare memory.

        Args:
            side: Whether they are over the dyads in which the profile is the row (0) or the column (1).
        """
        basis = self.weighted.basis
        span = (self.only.rows, self.only.columns)[side] if self.only else slice(None)
        v, a, b = slice(1, 1 + basis.n_factors), basis.cells[side], basis.cells[1 - side]
        arrays = out, basis.x[span], basis.y[span], self.dense[side].T, self.other[side], self.other_y[side]
        for target, x, y, dense, other, other_y in zip(*(each.split(1024) for each in arrays), strict=True):
            own = x * other[:, :1]
            parts = [
                dense,
                x[:, v] * other[:, v],
                y[:, a] * other_y[:, b],
                *((other, own) if side else (own, other)),
            ]
            target.addmm_(torch.cat(parts, 1), design, alpha=scale)


def _margins(layers: Tensor, counts: Tensor, side: int) -> Tensor:
    """(D, r, c) summed over the columns for side 0, and over the rows for side 1."""
    return torch.matmul(counts[None, None], layers)[:, 0] if side else layers @ counts


class SecondSums:
    """Σ_dyads weight · φ φᵀ.

    Args:
        pairs: On how many sides, 0 to 2, the parts of φ that belong to pairs are needed.
    """

    def __init__(self, weighted: Weighted, pairs: int) -> None:
        self.weighted, self.pairs, basis = weighted, pairs, weighted.basis
        self.margins = basis.x.new_zeros(2, len(basis.x))
        self.gram = basis.x.new_zeros(basis.size, basis.size)
        self.products = basis.x.new_zeros(weighted.pairs.shape[1])
        # The last row and column stay zero, for columns of y that no node has both of.
        self.crossed = basis.x.new_zeros([1 + weighted.y_pairs.shape[1]] * 2)

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None) -> None:
        """Add a tile's thinned (r, c) ``weights``."""
        weighted, basis, gram = self.weighted, self.weighted.basis, self.gram
        rows, columns, width = tile.rows, tile.columns, tile.width * bool(self.pairs)
        x, d, cells = weighted.narrow_x, basis.n_dense, basis.cells
        product = None if dense is None or not self.pairs else dense.view(-1, *tile.shape) * weights
        for side, (own, others, place) in enumerate(
            ((rows, columns, basis.row), (columns, rows, basis.column))
        ):
            # A column node needs only its partners' 1, and the factors that it has itself.
            towards = weights.T if side else weights
            partners = towards @ x[others, : 1 + width if side else None]
            self.margins[side, own].add_(partners[:, 0])
            if not side:
                gram[place, basis.column].add_(x[own].T @ partners)
            if width:
                gram[d : d + width, place].add_(
                    (weighted.v[own, :width] * partners[:, 1 : 1 + width]).T @ x[own]
                )
            if product is not None:
                gram[:d, place].add_(_margins(product, weighted.counts[others], side) @ x[own])
            if self.pairs and cells.shape[1]:
                crossed = (
                    weighted.plain_y[own][:, cells[side]] * (towards @ weighted.y[others])[:, cells[1 - side]]
                )
                gram[basis.crossed, place].add_(crossed.T @ x[own])
        if self.pairs < 2:
            return
        if cells.shape[1]:
            self._add_crossed(tile, weights, product)
        if dense is not None and product is not None:
            self.gram[:d, :d].add_(weighted.by_counts(tile, product).flatten(1) @ dense.T)
            across = (product @ x[columns, 1 : 1 + width]).mul_(x[rows, 1 : 1 + width])
            self.gram[:d, d : d + width].add_(across.sum(1))
        # v_if v_jf · v_ig v_jg = (v_if v_ig)(v_jf v_jg): again a product of a row's and a column's feature.
        weights = weighted.by_counts(tile, weights)
        v_rows, v_columns = weighted.v_by_column[:, rows], weighted.v_by_column[:, columns]
        needed = weighted.pairs_within[width]
        for start in range(0, needed, 512):
            f, g = weighted.pairs[:, start : min(start + 512, needed)]
            across = v_columns.index_select(0, f).mul_(v_columns.index_select(0, g)) @ weights.T
            across.mul_(v_rows.index_select(0, f)).mul_(v_rows.index_select(0, g))
            self.products[start : start + len(f)].add_(across.sum(1))

    def _add_crossed(self, tile: Tile, weights: Tensor, product: Tensor | None) -> None:
        weighted, basis, (a, b) = self.weighted, self.weighted.basis, self.weighted.basis.cells
        left, right, d, width = weighted.y[tile.rows], weighted.y[tile.columns], basis.n_dense, tile.width
        if product is not None:
            self.gram[:d, basis.crossed].add_((left.T @ (product @ right))[:, a, b])
        if width:
            both = weighted.v[tile.columns, :width, None] * right[:, None]
            across = (weights @ both.flatten(1)).view(len(left), width, -1) * weighted.v[
                tile.rows, :width, None
            ]
            self.gram[d : d + width, basis.crossed].add_((left.T @ across.transpose(0, 1))[:, a, b])
        f, g = weighted.y_pairs
        left, right = (
            left[:, f] * weighted.plain_y[tile.rows][:, g],
            right[:, f] * weighted.plain_y[tile.columns][:, g],
        )
        self.crossed[:-1, :-1].add_(left.T @ (weights @ right))

    def total(self) -> Tensor:
        """(B, B)."""
        basis, gram = self.weighted.basis, self.gram
        f, g = self.weighted.pairs + basis.products.start
        gram[g, f] = self.products
        for margins, place in zip(self.margins, (basis.row, basis.column), strict=True):
            for start in range(0, len(margins), 2**16):
                part = slice(start, start + 2**16)
                gram[place, place].add_((basis.x[part] * margins[part, None]).T @ self.weighted.x[part])
        if size := basis.y.shape[1]:
            (f, g), (a, b) = self.weighted.y_pairs, basis.cells
            index = f.new_full((size, size), len(f))
            index[f, g] = index[g, f] = torch.arange(len(f), device=f.device)
            gram[basis.crossed, basis.crossed] = self.crossed[index[a[:, None], a], index[b[:, None], b]]
        return gram.triu() + gram.triu(1).T
