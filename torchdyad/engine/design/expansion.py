"""θ, and the fixed matrices A_c that expand it into dyad logits."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdyad.engine.families import family_of
from torchdyad.terms import Terms
from torchdyad.terms.terms import ENDS

CERTAIN = 50.0
"""What a tie that must exist adds to its logit, and one that cannot takes away. Rounding hides the rest."""


class Expansion(nn.Module):
    """θ and the A_c: against the empty dyad, outcome c has the logit Sᵀ A_c θ.

    The loading of the dyad (i, j) is S = (1, 2, w, c_ij, c_ji, h_ij, h_ji, g(v_i), g(v_j), d), of length q,
    with the similarities w, the dyadic covariates c, the products h and the node effects g of ``terms``.
    d is there only if the terms have ``changes``, and has three entries for each.

    Attributes:
        theta: (p,), in the order of ``terms.names``.
        A: (3, q, p) for the outcomes (1,0), (0,1) and (1,1); (1, q, p) if undirected.
        family: What the outcomes of a dyad are.
    """

    A: Tensor

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.terms = terms
        self.family = family_of(terms.directed, terms.dispersion is None)
        self.theta = nn.Parameter(torch.tensor(terms.fixed))
        self.register_buffer("A", _expansion(terms), persistent=False)

    def forward(self, loadings: Tensor) -> Tensor:
        """The logits of dyads with the given loadings: (..., q) → (..., outcomes)."""
        return loadings @ (self.A @ self.theta).T

    def channels(self) -> Tensor:
        """The A_c regrouped by what they multiply: t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji.

        An outcome's logit is Sᵀ (t A_t + d A_d + m A_m) θ. Similarities then sit in A_t alone, and only
        reciprocity and its products in A_m, so a tile needs one product and not three. Undirected, t = x_ij
        is all there is.
        """
        return _by_channel(self.A)

    def restrictions(self) -> Tensor:
        """(channels, q): the same for the changes that rule ties in or out, and for constant offsets."""
        at = Places.of(self.terms)
        offsets = np.zeros(self.A.shape[:2])
        if self.terms.restricted:
            forth, back = np.eye(at.size)[[at.d_ji - 1, at.d_m - 1]]
            offsets = CERTAIN * np.stack([forth, back, forth + back][: len(offsets)])
        offsets[:, 0] -= np.log(self.terms.dispersion or 1) * np.sum(self.family.outcomes, 1)
        offsets[2:, 0] += self.terms.mutual_offset
        return _by_channel(self.A.new_tensor(offsets))


def _by_channel(by_outcome: Tensor) -> Tensor:
    if len(by_outcome) == 1:
        return by_outcome
    forth, back, both = by_outcome
    return torch.stack([(forth + back) / 2, (forth - back) / 2, both - forth - back])


class Places(NamedTuple):
    """Where each part of the loading starts, and its length."""

    c_ij: int
    c_ji: int
    h_ij: int
    h_ji: int
    g_i: int
    g_j: int
    d_ij: int
    d_ji: int
    d_m: int
    size: int

    @classmethod
    def of(cls, terms: Terms) -> "Places":
        lengths = [len(part) for part in (terms.covariates, terms.pairs, terms.effects) for _ in range(2)]
        lengths += [len(terms.dependence) + terms.restricted] * 3
        return cls(*itertools.accumulate(lengths, initial=2 + len(terms.similarities)))


def _expansion(terms: Terms) -> Tensor:
    at = Places.of(terms)
    pairs = itertools.count()
    forth, back, mutual = np.zeros((3, at.size, len(terms)))
    for k, term in enumerate(terms.entries):
        if term.paired and term.mutual:
            mutual[at.h_ij + next(pairs), k] = 1
        elif term.paired:
            slot = next(pairs)
            forth[at.h_ij + slot, k] = back[at.h_ji + slot, k] = 1
            mutual[at.h_ij + slot, k] = -2 * term.asymmetric
        elif term.role == "reciprocity":
            mutual[0, k] = 1
        elif term.role in ("edges", "asymmetric"):
            forth[1, k] = back[1, k] = 0.5
            mutual[1, k] = -term.asymmetric
        elif terms.dependent[k]:
            forth[at.d_ij + term.slot, k] = back[at.d_ji + term.slot, k] = mutual[at.d_m + term.slot, k] = 1
        elif term.role == "homophily":
            forth[2 + term.slot, k] = back[2 + term.slot, k] = 1
        elif term.role == "dyadic":
            forth[at.c_ij + term.slot, k] = back[at.c_ji + term.slot, k] = term.affine[1]
            forth[1, k] = back[1, k] = term.affine[0] / 2
        else:
            ends = [at.g_i + term.slot, at.g_j + term.slot]
            forth[ends, k] = back[ends[::-1], k] = ENDS[term.role]
    return torch.from_numpy(np.stack([forth, back, forth + back + mutual] if terms.directed else [forth]))
