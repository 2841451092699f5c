"""Second moments of a design that is mostly the shared words of a large vocabulary."""

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.basis import Basis
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.profiles import Profiles
from torchdyad.engine.sums.reductions import Reduction

_FEW_COLUMNS = 12


def few_own_columns(basis: Basis) -> np.ndarray | None:
    """The columns of x that terms read, if those are few beside many rare factors. Otherwise None."""
    if not basis.has_rare_factors or basis.y.shape[1]:
        return None
    columns = np.arange(basis.n_own)[np.asarray(basis.own_columns)]
    return columns if len(columns) <= _FEW_COLUMNS else None


class VocabularyGram(Reduction):
    """Σ_dyads weight · φ φᵀ over the entries of φ that terms use, for a basis with ``few_own_columns``.

    It works on the few *dense* entries (those columns at both ends, and the layers), and then the factors.

    Args:
        paired: On how many sides, 0 to 2, the parts of φ that belong to pairs are needed.
    """

    def __init__(self, profiles: Profiles, paired: int) -> None:
        super().__init__(profiles)
        basis = self.basis
        few = few_own_columns(basis)
        assert few is not None
        self.paired = paired
        own = basis.x[:, few].T.to(profiles.dtype)
        self.of_first = torch.cat([own, torch.zeros_like(own)])
        self.of_second = torch.cat([torch.zeros_like(own), own])
        self.entries = np.r_[basis.row.start + few, basis.column.start + few, : basis.products.stop]
        self.n_dense = len(self.entries) - basis.n_factors
        self.gram = self.zeros(len(self.entries), len(self.entries))

    def add(self, block: Block, weights: Tensor, layers: Tensor | None, scale: float) -> None:
        assert block.shared is not None
        weights = block.by_counts(weights) * scale
        dense = block.outer(
            self.of_first, self.of_second, weights.new_empty(len(self.of_first), *block.shape)
        )
        if layers is not None:
            dense = torch.cat([dense, layers])
        weighted = dense * weights
        self.gram[: len(dense), : len(dense)] += weighted.flatten(1) @ dense.flatten(1).T
        if self.paired:
            for row, values in enumerate(weighted):
                self.gram[row, self.n_dense :] += block.shared.sums(values)
        if self.paired == 2:
            block.shared.add_moments(weights, self.gram, self.n_dense)

    def total(self) -> Tensor:
        places = np.zeros(self.basis.size, np.int64)
        places[self.entries] = np.arange(len(self.entries))
        used = torch.from_numpy(places)[self.basis.used]
        upper = self.gram.triu_()
        upper.diagonal().div_(2)
        upper = upper[used[:, None], used]
        return upper + upper.T
