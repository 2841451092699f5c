"""Second moments of the design: information matrices, and squares of scores."""

from typing import Any

import torch
from torch import Tensor

from torchdyad.engine.design.basis import Basis
from torchdyad.engine.sums.blocks import Block, Listed
from torchdyad.engine.sums.profiles import Profiles
from torchdyad.engine.sums.reductions import FirstSums, Reduction, completed
from torchdyad.engine.sums.vocabulary import VocabularyGram, few_own_columns


class SecondMoments(Reduction):
    """(p, p): Σ_dyads Σ_ab weight_ab · z_a z_bᵀ, for weights in the order of ``Family.pairs``."""

    def __init__(self, profiles: Profiles) -> None:
        super().__init__(profiles)
        basis = self.basis
        paired = self.basis.paired
        self.pairs = basis.family.pairs if 2 in paired else basis.family.pairs[:3]
        kind = _Gram if few_own_columns(basis) is None else VocabularyGram
        self.grams = [kind(profiles, (a in paired) + (b in paired)) for a, b in self.pairs]
        # Where the channel m multiplies a constant, its moments with the others are first sums.
        self.mutual = [k for k, term in enumerate(basis.terms.entries) if term.mutual and 2 not in paired]
        self.with_mutual = [FirstSums(profiles)] if self.mutual else []
        self.parts = [part for each in (*self.grams, *self.with_mutual) for part in each.parts]

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        for gram, weight in zip(self.grams, weights.unbind(), strict=False):
            gram.add(block, weight, layers, scale)
        for sums in self.with_mutual:
            sums.add(block, weights[3:], layers, scale)

    def total(self) -> Tensor:
        moments = carried(self.basis, self.pairs, [gram.total() for gram in self.grams])
        for row in (sums.total() for sums in self.with_mutual):
            for k in self.mutual:
                moments[k] = moments[:, k] = row
        return moments


class ExplainedByEnds(Reduction):
    """(p, p): the squares of Σ_a weight_a · z_a that each sampled tile's rows and columns explain."""

    def __init__(self, profiles: Profiles) -> None:
        super().__init__(profiles)
        self.sums = self.zeros(*[len(self.basis.terms)] * 2)

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        profiles = self.profiles
        basis = self.basis
        by_side = []
        for side, (own, others) in enumerate((block.ends, block.ends[::-1])):
            x, y = (block.times(each[:, others], weights, side) for each in (profiles.x, profiles.y))
            dense = x.new_zeros(len(weights), basis.n_layers, x.shape[2])
            for k, weight in enumerate(weights if layers is not None else ()):
                dense[k, : len(basis.dense)] = block.margins(layers * weight, side)
            sums = (completed(basis, side, own, *parts) for parts in zip(dense, x, y, strict=True))
            by_side.append(basis.design.flatten(0, 1).T @ torch.cat(list(sums)))
        rows, columns = by_side
        centred = columns - columns.mean(1, keepdim=True)
        self.sums.add_(rows @ rows.T / block.shape[1] + centred @ centred.T / block.shape[0], alpha=scale)

    def total(self) -> Tensor:
        return self.sums


def carried(basis: Basis, pairs: tuple[tuple[int, int], ...], grams: list[Tensor]) -> Tensor:
    """(p, p), from a sum of weight · φ φᵀ for each pair of channels, as ``_Gram.total`` gives it."""
    design: Any = basis.design
    if basis.has_rare_factors:
        # A term of a large vocabulary reads a few entries of φ.
        design = basis.sparse_design
        parts = [
            design[a] @ (design[b] @ gram).T.contiguous() for (a, b), gram in zip(pairs, grams, strict=True)
        ]
    else:
        parts = [design[a].T @ gram @ design[b] for (a, b), gram in zip(pairs, grams, strict=True)]
    parts = [part * (1 + (a != b)) for (a, b), part in zip(pairs, parts, strict=True)]
    moments = sum(parts[1:], parts[0])
    return (moments + moments.T) / 2


def uniform_gram(basis: Basis, counts: Tensor) -> Tensor:
    """(B, B): Σ φ φᵀ over all ordered pairs of the rows' ``counts`` nodes, with zeros for the layers.

    As φ = left(i) · right(j), sums over nodes give it. There must be no crossed cells.
    """
    x = basis.x
    v = slice(1, 1 + basis.n_factors)
    own = torch.arange(basis.n_own, device=basis.device)
    # The columns of x that make left, and right. Its first is 1.
    left = torch.cat([own[v], own, 0 * own])
    right = torch.cat([own[v], 0 * own, own])
    distinct = torch.cat([x[:, v] ** 2, x], 1)
    both = torch.cat([own[v] - 1, *[own + basis.n_factors] * 2])
    selves = distinct.T @ (distinct * counts[:, None])
    of_x = selves[basis.n_factors :, basis.n_factors :]
    gram = of_x[left[:, None], left] * of_x[right[:, None], right] - selves[both[:, None], both]
    return torch.nn.functional.pad(gram, (basis.n_layers, 0) * 2)


class _Gram(Reduction):
    """(B, B): Σ_dyads weight · φ φᵀ, for one weight. With rare factors, only its part that terms use.

    Args:
        paired: On how many sides, 0 to 2, the parts of φ that belong to pairs are needed.
    """

    def __init__(self, profiles: Profiles, paired: int) -> None:
        super().__init__(profiles)
        self.paired = paired
        (self.v_pairs, self.within, self.y_pairs) = profiles.together
        self.margins, self.gram = self.zeros(2, len(profiles.counts)), self.zeros(*[self.basis.size] * 2)
        self.products = self.zeros(self.v_pairs.shape[1])
        # The last row and column stay zero, for columns of y that no node has both of.
        self.crossed = self.zeros(*[1 + self.y_pairs.shape[1]] * 2)

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        weights = weights if scale == 1 else weights * scale
        product = None if layers is None or not self.paired else layers * weights
        self._add_with_nodes(block, weights, product)
        if self.paired == 2:
            self._add_products(block, weights, layers, product)
            if len(self.profiles.y):
                self._add_crossed(block, weights, product)

    def _add_with_nodes(self, block: Block, weights: Tensor, product: Tensor | None) -> None:
        """Every part of φ against x_i and x_j."""
        profiles = self.profiles
        basis = self.basis
        gram = self.gram
        width = block.width * bool(self.paired)
        first = basis.products.start
        cells = basis.cells
        by_side = [block.of_end(profiles.x.T, side) for side in (0, 1)]
        listed = block if isinstance(block, Listed) and block.shared is not None else None
        for side, place in enumerate((basis.row, basis.column)):
            own = block.ends[side]
            others = block.ends[1 - side]
            # A column node needs only its partners' 1, and the factors that it has itself.
            needed = 1 if listed else 1 + width
            partners = block.times(by_side[1 - side].T[: needed if side else None], weights, side)
            x = by_side[side]
            block.add_to(self.margins[side], partners[0], side)
            if not side:
                gram[place, basis.column].add_((partners @ x).T)
            if width and listed:
                gram[basis.products, place].add_(listed.shared_sums(weights, side) @ x)
            elif width:
                gram[first : first + width, place].add_(
                    (profiles.v[:width, own] * partners[1 : 1 + width]) @ x
                )
            if product is not None:
                gram[: len(product), place].add_(block.margins(product, side) @ x)
            if self.paired and len(profiles.y):
                partners = block.times(profiles.y[:, others], weights, side)[cells[1 - side]]
                crossed = profiles.y[:, own][cells[side]] * (partners / profiles.counts[own])
                gram[basis.crossed, place].add_(crossed @ x)

    def _add_products(
        self, block: Block, weights: Tensor, layers: Tensor | None, product: Tensor | None
    ) -> None:
        """The layers and the products among themselves."""
        profiles = self.profiles
        (rows, columns) = block.ends
        width = block.width
        if layers is not None and product is not None:
            d = len(layers)
            first = self.basis.products.start
            factors = profiles.leading[1 : 1 + width]
            self.gram[:d, :d].add_(block.by_counts(product).flatten(1) @ layers.flatten(1).T)
            if block.shared is None:
                across = block.times(factors[:, columns], product, 0).mul_(factors[:, rows])
                self.gram[:d, first : first + width].add_(across.sum(2))
            else:
                by_layer = [block.shared.sums(each) for each in block.by_counts(product)]
                self.gram[:d, self.basis.products].add_(torch.stack(by_layer))
        if block.shared is not None:
            block.shared.add_moments(block.by_counts(weights), self.gram, self.basis.products.start)
            return
        # v_if v_jf · v_ig v_jg = (v_if v_ig)(v_jf v_jg): again a product of a row's and a column's feature.
        weights = block.by_counts(weights)
        v_rows = profiles.v[:, rows]
        v_columns = profiles.v[:, columns]
        for start in range(0, self.within[width], 512):
            f, g = self.v_pairs[:, start : min(start + 512, self.within[width])]
            across = block.times(v_columns.index_select(0, f).mul_(v_columns.index_select(0, g)), weights, 0)
            across.mul_(v_rows.index_select(0, f)).mul_(v_rows.index_select(0, g))
            self.products[start : start + len(f)].add_(across.sum(1))

    def _add_crossed(self, block: Block, weights: Tensor, product: Tensor | None) -> None:
        """The crossed cells against the layers, the products and themselves."""
        profiles = self.profiles
        basis = self.basis
        (a, b) = self.basis.cells
        width = block.width
        (rows, columns) = block.ends
        first = basis.products.start
        left = profiles.y[:, rows]
        right = profiles.y[:, columns]
        if product is not None:
            self.gram[: len(product), basis.crossed].add_((block.times(right, product, 0) @ left.T)[:, b, a])
        if width:
            both = (profiles.v[:width, columns][:, None] * right).flatten(0, 1)
            across = block.times(both, weights, 0).view(width, len(right), -1)
            across = across * profiles.v[:width, rows][:, None]
            self.gram[first : first + width, basis.crossed].add_((across @ left.T)[:, b, a])
        f, g = self.y_pairs
        left = left[f] * left[g] / profiles.counts[rows]
        right = right[f] * right[g] / profiles.counts[columns]
        self.crossed[:-1, :-1].add_(left @ block.times(right, weights, 0).T)

    def total(self) -> Tensor:
        basis = self.basis
        gram = self.gram
        f, g = self.v_pairs + basis.products.start
        gram[g, f] += self.products
        for margins, place in zip(self.margins, (basis.row, basis.column), strict=True):
            for part in (slice(start, start + 4096) for start in range(0, len(margins), 4096)):
                gram[place, place].add_(self.profiles.wide_x[:, part] @ (basis.x[part] * margins[part, None]))
        if size := len(self.profiles.y):
            (f, g) = self.y_pairs
            (a, b) = basis.cells
            index = f.new_full((size, size), len(f))
            index[f, g] = index[g, f] = torch.arange(len(f), device=f.device)
            gram[basis.crossed, basis.crossed] = self.crossed[index[a[:, None], a], index[b[:, None], b]]
        if basis.has_rare_factors:
            gram = gram[basis.used[:, None], basis.used]
        return gram.triu() + gram.triu(1).T
