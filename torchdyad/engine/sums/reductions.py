"""What a pass can add up: weights times the basis φ, over all dyads or by node.

Within a block the work is in the tiles' dtype. Whatever crosses blocks is added in float64.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdyad.engine.design.basis import Basis
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.profiles import Profiles


class Reduction:
    """A sum that is linear in the weights of the blocks that are added to it.

    Attributes:
        parts: Its running sums. Those of several threads are added before ``total`` is asked for.
    """

    def __init__(self, profiles: Profiles) -> None:
        self.profiles = profiles
        self.basis = profiles.basis
        self.parts: list[Tensor] = []

    def zeros(self, *shape: int) -> Tensor:
        self.parts.append(self.basis.x.new_zeros(shape))
        return self.parts[-1]

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        """Add ``scale`` times a block's (k, *shape) ``weights``, which must not be changed."""
        raise NotImplementedError

    def total(self) -> Tensor:
        raise NotImplementedError


class Total(Reduction):
    """(): Σ weight."""

    def __init__(self, profiles: Profiles) -> None:
        super().__init__(profiles)
        self.by_column = self.zeros(len(profiles.counts))

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        block.add_to(self.by_column, block.margins(weights, 1)[0], 1, scale)

    def total(self) -> Tensor:
        return self.by_column @ self.profiles.sizes


class LogZ(Total):
    """(): Σ log Z."""

    def add_unlogged(self, block: Block, z: Tensor, scale: float) -> None:
        """Add what ``Family.normalize_`` leaves of a tile whose rows are single nodes."""
        block.add_to(self.by_column, self.basis.family.log_z_by_column(z), 1, scale)


class Margins(Reduction):
    """(2, k, n): Σ of the first k weights over the dyads in which a node is the first, and the second."""

    def __init__(self, profiles: Profiles, k: int) -> None:
        super().__init__(profiles)
        self.sums = self.zeros(2, k, len(profiles.counts))

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        for side, sums in enumerate(self.sums):
            block.add_to(sums, block.margins(weights[: len(sums)], side), side, scale)

    def total(self) -> Tensor:
        return self.profiles.by_node(self.sums)


class Products(Reduction):
    """(sides, k, n): for each node, Σ covariances of t and d · its partners' (sides, k, rows) ``vectors``."""

    def __init__(self, profiles: Profiles, vectors: Tensor) -> None:
        super().__init__(profiles)
        self.vectors, self.sums = vectors, self.zeros(*vectors.shape)

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        family = self.basis.family
        sides = range(len(self.sums))
        for own, other, side in itertools.product(sides, sides, (0, 1)):
            weight = weights[family.pairs.index((min(own, other), max(own, other)))]
            product = block.times(self.vectors[other][:, block.ends[1 - side]], weight, side)
            block.add_to(self.sums[own], product, side, scale * family.mirror[own if side else other])

    def total(self) -> Tensor:
        return self.profiles.by_node(self.sums)


class PartnerSums(Reduction):
    """(k, n): for each node, Σ first weight · its partners' (k, rows) ``vectors``. No nodes may be merged."""

    def __init__(self, profiles: Profiles, vectors: Tensor) -> None:
        super().__init__(profiles)
        self.vectors, self.sums = vectors, self.zeros(*vectors.shape)

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        for side, others in enumerate(block.ends[::-1]):
            block.add_to(self.sums, block.times(self.vectors[:, others], weights[0], side), side, scale)

    def total(self) -> Tensor:
        return self.profiles.by_node(self.sums)


class FirstSums(Reduction):
    """(p,): Σ_dyads Σ_a weight_a · z_a, with z_a a dyad's design in channel a.

    Args:
        margins: Whether the flattened ``Margins`` of t and d follow, which cost nothing more.
    """

    def __init__(self, profiles: Profiles, margins: bool = False) -> None:
        super().__init__(profiles)
        basis = self.basis
        channels = len(self.basis.design)
        self.sided = basis.family.sides
        self.margins = margins
        self.by_row = self.zeros(channels + self.sided, len(profiles.counts))
        self.rows, self.columns = self.by_row.split_with_sizes([channels, self.sided])
        self.sums, self.crossed = (
            self.zeros(channels, basis.size),
            self.zeros(channels, *[len(profiles.y)] * 2),
        )
        self.products = self.sums[0, basis.products]

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        profiles = self.profiles
        (rows, columns) = block.ends
        width = block.width
        channels = weights.unbind()
        if block.shared is not None:
            self.products.add_(block.shared.sums(block.by_counts(channels[0])), alpha=scale)
            width = 0
        # x starts with the counts, so one product gives the rows' sums too.
        across = block.times(profiles.leading[: 1 + width, columns], channels[0], 0)
        block.add_to(self.rows[0], across[0], 0, scale)
        if width:
            products = across[1:].mul_(profiles.leading[1 : 1 + width, rows]).sum(1)
            self.products[:width].add_(products, alpha=scale)
        if block.on_diagonal and profiles.scatter is not None:
            within = channels[0].diagonal() * profiles.counts[rows] ** 2
            self.products.add_(within @ profiles.scatter[rows], alpha=scale)
        if len(channels) > 1:
            block.add_to(self.rows[1:], block.margins(weights[1:], 0), 0, scale)
        block.add_to(self.columns, block.margins(weights[: self.sided], 1), 1, scale)
        for k in self.basis.paired:
            if layers is not None:
                sums = layers.flatten(1) @ block.by_counts(channels[k]).view(-1)
                self.sums[k, : len(layers)].add_(sums, alpha=scale)
            if len(profiles.y):
                partners = block.times(profiles.y[:, columns], channels[k], 0)
                self.crossed[k].add_(profiles.y[:, rows] @ partners.T, alpha=scale)

    def total(self) -> Tensor:
        basis = self.basis
        own = basis.own_columns
        ends = self.by_row @ self.profiles.wide_x[own].T
        self.sums[:, basis.row][:, own] = ends[: len(self.rows)]
        self.sums[: self.sided, basis.column][:, own] = ends[len(self.rows) :]
        if len(self.profiles.y):
            self.sums[:, basis.crossed] = self.crossed[:, basis.cells[0], basis.cells[1]]
        total = basis.by_term(self.sums)
        if not self.margins:
            return total
        margins = self.profiles.by_node(torch.cat([self.rows[: self.sided], self.columns]))
        return torch.cat([total, margins.view(-1)])


class NodeSums(Reduction):
    """(sums, k, n): for each node, sums of weight · φ @ design over its dyads.

    Args:
        designs: (channels, B, k).
        sums: For each, its sign where the node is the second of a dyad, and for each channel which of the
            weights goes with it.
    """

    def __init__(
        self, profiles: Profiles, designs: Tensor, sums: Sequence[tuple[float, Sequence[int]]]
    ) -> None:
        super().__init__(profiles)
        self.designs = designs
        self.wanted = sums
        basis = self.basis
        rows = len(profiles.counts)
        # A channel that holds only constants needs only the partners' 1.
        varies = {k for _, ks in sums for a, k in enumerate(ks) if a < 2 or a in basis.paired}
        sizes = {k: basis.n_own if k in varies else 1 for _, ks in sums for k in ks}
        self.x = {k: self.zeros(2, size, rows) for k, size in sizes.items()}
        self.y = {k: self.zeros(2, len(profiles.y), rows) for k in varies}
        self.layers = {k: self.zeros(2, basis.n_layers, rows) for k in varies}

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        profiles = self.profiles
        for k, x in self.x.items():
            product = layers * weights[k] if layers is not None and k in self.layers else None
            for side, others in enumerate(block.ends[::-1]):
                features = block.of_end(profiles.x.T, 1 - side).T[: x.shape[1]]
                block.add_to(x[side], block.times(features, weights[k], side), side, scale)
                if len(profiles.y) and k in self.y:
                    partners = block.times(profiles.y[:, others], weights[k], side)
                    block.add_to(self.y[k][side], partners, side, scale)
                if product is not None:
                    block.add_to(
                        self.layers[k][side, : len(product)], block.margins(product, side), side, scale
                    )

    def total(self) -> Tensor:
        totals = self.basis.x.new_zeros(len(self.wanted), self.designs.shape[2], len(self.profiles.counts))
        for out, (sign, ks) in zip(totals, self.wanted, strict=True):
            for k, design in zip(ks, self.designs, strict=True):
                self.carry(0, k, design, out, 1)
                self.carry(1, k, design, out, sign)
        return self.profiles.by_node(totals)

    def carry(self, side: int, k: int, design: Tensor, out: Tensor, scale: float) -> None:
        """Add one side's sums of weight ``k`` times a (B, k) ``design`` to ``out``, a few rows at a time."""
        basis = self.basis
        if k not in self.y:
            out.addr_(design[basis.row.start], self.x[k][side, 0], alpha=scale)
            return
        for rows in (slice(start, start + 2048) for start in range(0, out.shape[1], 2048)):
            parts = (each[k][side, :, rows] for each in (self.layers, self.x, self.y))
            out[:, rows].addmm_(design.T, completed(basis, side, rows, *parts), alpha=scale)


def completed(basis: Basis, side: int, rows: slice, layers: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(B, r): Σ weight · φ for some rows, from their sums of the layers and of their partners' x and y."""
    own = basis.x[rows].T
    v = slice(1, 1 + basis.n_factors)
    a = basis.cells[side]
    b = basis.cells[1 - side]
    ends = (x, own * x[0]) if side else (own * x[0], x)
    return torch.cat([layers, own[v] * x[v], basis.y[rows].T[a] * y[b], *ends])
