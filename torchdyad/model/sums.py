"""Weighted sums of the basis φ over dyads, gathered tile by tile.

Within a tile the work is in the tiles' dtype. Whatever crosses tiles is added in float64.
"""

import torch
from torch import Tensor

from torchdyad.model.tiles import Tile, Tiling


class Weighted:
    """What the sums need of a tiling and never changes: the nodes' rows, weighted by their counts."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling, self.basis, self.counts = tiling, tiling.basis, tiling.counts
        basis = tiling.basis
        self.x = basis.x * basis.counts[:, None]
        self.narrow_x = self.x.to(tiling.dtype)
        self.v = self.narrow_x[:, 1 : 1 + basis.n_factors].contiguous()
        self.x_by_column = self.narrow_x[:, : 1 + basis.n_factors].T.contiguous()
        self.v_by_column = basis.x[:, 1 : 1 + basis.n_factors].T.to(tiling.dtype).contiguous()
        self.pairs = basis.together.to(tiling.device)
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

    def add_plain(self, tile: Tile, by_column: Tensor) -> None:
        """Add to the plain sum a tile's (c,) sums over its rows' nodes."""
        self.plain[tile.columns].add_(by_column)

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None) -> None:
        """Add a tile's thinned ``weights``, (channels, r, c)."""
        weighted, rows, columns, width = self.weighted, tile.rows, tile.columns, tile.width
        channels = weights.unbind()
        # x starts with the counts, so one product gives the rows' sums too.
        across = weighted.x_by_column[: 1 + width, columns] @ channels[0].T
        self.rows[0, rows].add_(across[0])
        if width:
            self._products[:width].add_(across[1:].mul_(weighted.x_by_column[1 : 1 + width, rows]).sum(1))
        if len(channels) > 1:
            self.rows[1:, rows].add_(weights[1:] @ weighted.counts[columns])
        counts = weighted.counts[rows]
        for k in range(self.sided):
            self.columns[k, columns].add_(counts @ channels[k])
        if dense is not None:
            # Similarities are symmetric, so only covariates have a part in the channel d.
            for k in range(self.sided if tile.covariates else 1):
                self.sums[k, : len(dense)].add_(dense @ weighted.by_counts(tile, channels[k]).view(-1))

    def total(self) -> Tensor:
        """(1 + p,): the plain sum, then the channels' sums carried over to θ."""
        basis, ends = self.weighted.basis, self.by_node @ self.weighted.x
        self.sums[:, basis.row] = ends[: len(self.rows)]
        self.sums[: self.sided, basis.column] = ends[len(self.rows) :]
        return torch.cat([self.plain[None] @ basis.counts, self.sums.view(-1) @ basis.design.flatten(0, 1)])


class NodeSums:
    """For each profile, Σ weight · φ over the dyads of one of its nodes."""

    def __init__(self, weighted: Weighted, full: bool = True) -> None:
        self.weighted, basis = weighted, weighted.basis
        # By side: first as the row node of its dyads, then as the column node.
        self.dense = basis.x.new_zeros(2, basis.n_dense, len(basis.x))
        self.other = basis.x.new_zeros(2, *basis.x.shape)
        self.full = full

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None) -> Tensor | None:
        """Add a tile's thinned (r, c) ``weights``. Returns the dense part times them, (D, r, c)."""
        weighted, rows, columns = self.weighted, tile.rows, tile.columns
        x = weighted.narrow_x
        self.other[0, rows].add_(weights @ x[columns])
        # Unless all is wanted, a column node needs only its partners' 1 and the factors that it has itself.
        used = x.shape[1] if self.full else 1 + tile.width
        self.other[1, columns, :used].add_(weights.T @ x[rows, :used])
        if dense is None:
            return None
        product = dense.view(-1, *tile.shape) * weights
        self.dense[0, :, rows].add_(product @ weighted.counts[columns])
        self.dense[1, :, columns].add_(torch.matmul(weighted.counts[None, None, rows], product)[:, 0])
        return product

    def side(self, k: int) -> Tensor:
        """(profiles, B): the sums over dyads in which the profile is the row (0) or the column (1)."""
        basis, other = self.weighted.basis, self.other[k]
        v, own = slice(1, 1 + basis.n_factors), basis.x * other[:, :1]
        return torch.cat(
            [self.dense[k].T, basis.x[:, v] * other[:, v], *((other, own) if k else (own, other))], 1
        )


class SecondSums:
    """Σ_dyads weight · φ φᵀ.

    Args:
        among_pairs: Whether the block of dense parts and products with one another is needed.
    """

    def __init__(self, weighted: Weighted, among_pairs: bool) -> None:
        self.weighted, self.among_pairs, basis = weighted, among_pairs, weighted.basis
        self.nodes = NodeSums(weighted, full=False)
        self.gram = basis.x.new_zeros(basis.size, basis.size)
        self.products = basis.x.new_zeros(weighted.pairs.shape[1])

    def add(self, tile: Tile, weights: Tensor, dense: Tensor | None) -> None:
        """Add a tile's thinned (r, c) ``weights``."""
        weighted, rows, columns, width = self.weighted, tile.rows, tile.columns, tile.width
        product = self.nodes.add(tile, weights, dense)
        if not self.among_pairs:
            return
        if dense is not None and product is not None:
            d = len(dense)
            self.gram[:d, :d].add_(weighted.by_counts(tile, product).flatten(1) @ dense.T)
            across = (product @ weighted.v[columns, :width]).mul_(weighted.v[rows, :width])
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

    def total(self) -> Tensor:
        """(B, B)."""
        basis, gram, x = self.weighted.basis, self.gram, self.weighted.x
        f, g = self.weighted.pairs + basis.products.start
        gram[g, f] = self.products
        gram[:, basis.column] = self.nodes.side(1).T @ x
        by_row = self.nodes.side(0).T @ x
        gram[:, basis.row] = by_row
        gram[basis.row, basis.column] = by_row[basis.column].T
        return gram.triu() + gram.triu(1).T
