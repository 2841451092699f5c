"""Latent positions: u_ij += z_iᵀ z_j, with z_i ~ N(0, Λ) and Λ diagonal.

Each node has a normal posterior of its own, which is fitted by natural gradients of the evidence's lower
bound (Khan and Lin, 2017). Λ is fitted too, so a dimension that the ties do not need shrinks away.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.reductions import FirstSums, PartnerSums

_LONGEST_STEP = 0.5


class Expectations(NamedTuple):
    """At some positions: the expected statistics (p,) and degrees (s, n), and for each node Σ_j E t_ij z_j
    (n, d) and Σ_j Var t_ij z_j z_jᵀ (n, d, d)."""

    statistics: Tensor
    degrees: Tensor
    pull: Tensor
    information: Tensor


def _by_partner(dyads: DyadSum, vectors: Tensor) -> Any:
    return partial(PartnerSums, vectors=dyads.profiles.by_row(vectors.T).to(dyads.profiles.dtype))


def expected_pull(dyads: DyadSum, at: Predictor, z: Tensor) -> Tensor:
    """(n, d): Σ_j E t_ij z_j."""
    return dyads.sum(at, lambda _, means: [means[:1]], _by_partner(dyads, z))[0].T


def expectations(dyads: DyadSum, at: Predictor, z: Tensor) -> Expectations:
    passes = NodePasses(dyads)
    (n, d) = z.shape
    p = len(dyads.model.terms)
    a, b = torch.triu_indices(d, d, device=z.device)
    first, pull, upper = dyads.sum(
        at,
        lambda block, means: [means, means, passes.variances(block, means)[:1]],
        partial(FirstSums, margins=True),
        _by_partner(dyads, z),
        _by_partner(dyads, z[:, a] * z[:, b]),
    )
    information = z.new_empty(n, d, d)
    information[:, a, b] = information[:, b, a] = upper.T
    return Expectations(first[:p], passes.degrees(first[p:].view(2, passes.sides, -1)), pull.T, information)


def observed_pull(ties: Observed, z: Tensor) -> Tensor:
    """(n, d): Σ_j t_ij z_j."""
    first, second = torch.from_numpy(ties.dyads.network.person[ties.tied[0].T.copy()]).to(z.device)
    t = ties.tied[1][:, :1].to(z)
    return torch.zeros_like(z).index_add_(0, first, t * z[second]).index_add_(0, second, t * z[first])


@dataclass(frozen=True, eq=False)
class Positions:
    """The posteriors' (n, d) means and (n, d, d) information from the ties, and the (d,) diagonal of Λ."""

    means: Tensor
    information: Tensor
    prior: Tensor

    def root(self) -> Tensor:
        """The Cholesky factors of the posteriors' precisions."""
        # A sampled sum, less its listed pairs, can fall below zero.
        root, failed = torch.linalg.cholesky_ex(self.information + (1 / self.prior).diag())
        return torch.where(failed[:, None, None] > 0, self.prior.rsqrt().diag(), root)

    def deviations(self, normal: np.ndarray) -> Tensor:
        """(n, d): a draw from the posteriors less their means, from a standard ``normal`` one."""
        return torch.linalg.solve_triangular(
            self.root().mT, self.means.new_tensor(normal)[..., None], upper=True
        )[..., 0]

    def stepped(self, score: Tensor, information: Tensor, rate: float) -> Self:
        """After a step of the natural gradient, from the ties' score and information at a draw."""
        new = replace(self, information=self.information.lerp(information, rate))
        step = rate * torch.cholesky_solve((score - self.means / self.prior)[..., None], new.root())[..., 0]
        return replace(
            new, means=self.means + step / (step.norm(dim=1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        )

    def with_best_prior(self) -> tuple[Self, Tensor]:
        """Turned to the principal axes, the widest first, with their variances as Λ. And those axes."""
        moments = self.means.T @ self.means / len(self.means) + torch.cholesky_inverse(self.root()).mean(0)
        prior, axes = (each.flip(-1) for each in torch.linalg.eigh(moments))
        return type(self)(self.means @ axes, axes.T @ self.information @ axes, prior), axes

    def only(self, kept: Tensor) -> Self:
        return type(self)(self.means[:, kept], self.information[:, kept][:, :, kept], self.prior[kept])
