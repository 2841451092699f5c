"""θ, and the fixed matrices A_c that expand it into dyad logits."""

import torch
from torch import Tensor, nn

from torchdyad.model.family import family_of
from torchdyad.terms import Terms


class DyadModel(nn.Module):
    """The dyad model: against the empty dyad, outcome c has the logit Sᵀ A_c θ.

    The loading of the dyad (i, j) is S = (1, 2, w, c_ij, c_ji, g(v_i), g(v_j)), of length q, with
    the similarities w, the dyadic covariates c and the node effects g of ``terms``.

    Attributes:
        theta: (p,), in the order of ``terms.names``.
        A: (3, q, p) for the outcomes (1,0), (0,1) and (1,1); (1, q, p) if undirected.
        family: What the outcomes of a dyad are.
    """

    A: Tensor

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.terms, self.family = terms, family_of(terms.directed)
        self.theta = nn.Parameter(torch.zeros(len(terms), dtype=torch.float64))
        self.register_buffer("A", _expansion(terms), persistent=False)

    def forward(self, loadings: Tensor) -> Tensor:
        """The logits of dyads with the given loadings: (..., q) → (..., outcomes)."""
        return loadings @ (self.A @ self.theta).T

    def channels(self) -> Tensor:
        """The A_c regrouped by what they multiply: t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji.

        An outcome's logit is Sᵀ (t A_t + d A_d + m A_m) θ. Similarities then sit in A_t alone, and only
        reciprocity in A_m, so a tile needs one product and not three. Undirected, t = x_ij is all there is.
        """
        if not self.terms.directed:
            return self.A
        forth, back, both = self.A
        return torch.stack([(forth + back) / 2, (forth - back) / 2, both - forth - back])


def _expansion(terms: Terms) -> Tensor:
    covariates, effects = len(terms.covariates), len(terms.effects)
    c_ij = 2 + len(terms.similarities)
    c_ji, g_i = c_ij + covariates, c_ij + 2 * covariates
    g_j = g_i + effects
    forth, back, mutual = torch.zeros(3, g_j + effects, len(terms), dtype=torch.float64)
    # For each role, where its values start in S for the tie i → j and for the tie j → i.
    starts = {"homophily": (2, 2), "dyadic": (c_ij, c_ji), "sender": (g_i, g_j), "receiver": (g_j, g_i)}
    for k, term in enumerate(terms.entries):
        if term.role == "reciprocity":
            mutual[0, k] = 1
        elif term.role == "edges":
            forth[1, k] = back[1, k] = 0.5
        elif term.role == "activity":
            forth[g_i + term.slot, k] = forth[g_j + term.slot, k] = 1
        else:
            there, home = starts[term.role]
            forth[there + term.slot, k] = back[home + term.slot, k] = 1
    return torch.stack([forth, back, forth + back + mutual] if terms.directed else [forth])
