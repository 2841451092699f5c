"""The log-likelihood L(θ) = θᵀs(x) − Σ log Z_ij(θ), its gradient and its information, by tiles."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdyad.model.observed import Observed
from torchdyad.model.sweep import Sweep


class Likelihood(Sweep):
    """The likelihood of a network under a model: the objective that the optimizers minimise is −L.

    ``observed`` holds all that it needs of the ties, and the sweep gives the sums over all dyads. θ goes in,
    and results come out, as float64 NumPy arrays.

    Args:
        batches: The number of minibatches that the tiles are dealt into.
        dtype: The type of the tiles. Sums across tiles are float64 either way.
        tile_size: A tile holds up to tile_size² dyads.
        merge: Whether to compute once for nodes with equal features.
        share: The dyads that count.
        effects: (n, 2) fixed amounts that each node adds to the logits of the ties that it sends and
            receives; (n, 1) if undirected.
    """

    @cached_property
    def observed(self) -> Observed:
        return Observed(self.network, self.family, self.share)

    @cached_property
    def _curvatures(self) -> dict[tuple[bool, int], tuple[bytes, np.ndarray]]:
        return {}

    def _moved(self, regrouped: bool) -> None:
        for slot in [slot for slot in self._curvatures if regrouped or not slot[0]]:
            del self._curvatures[slot]
        if regrouped:
            self.__dict__.pop("statistics", None)

    @property
    def resolution(self) -> float:
        """The relative rounding error to expect in L."""
        return 1e-11 if self.dtype == torch.float64 else 2e-6

    @property
    def tied(self) -> tuple[np.ndarray, Tensor]:
        return self.observed.tied

    @property
    def n_edges(self) -> int:
        return self.observed.n_edges

    @cached_property
    def statistics(self) -> np.ndarray:
        """s(x), the only way in which the ties enter."""
        sums = self.observed.sums(self.basis)
        self._require_finite(sums[0].isfinite())
        # Averaged over ranks so that all hold the same bits, and so take the same decisions.
        return self.gathered(sums.view(-1) @ self.basis.design.flatten(0, 1) / self.ranks)

    @cached_property
    def null(self) -> np.ndarray:
        """The MLE with edges and reciprocity alone."""
        return self.observed.null(self.model.terms.names, self.n_dyads)

    @property
    def reference(self) -> np.ndarray:
        """The information at the null model, where every dyad has weight."""
        return self.curvature(self.null)

    @property
    def tolerance(self) -> float:
        """A KKT residual, in standard errors, that rounding lets an optimizer reach."""
        return (1e-8 if self.dtype == torch.float64 else 2e-6) * max(self.n_edges, 1) ** 0.5

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        """−L and its gradient, or one minibatch's part of them."""
        total, parts = self.integrate(theta, None, batch), 1 if batch is None else self.batches
        statistics = self.statistics / parts
        fixed = 0.0 if self.effects is None else np.vdot(self.effects, self.observed.degrees) / parts
        return float(total[0] - theta @ statistics - fixed), total[1:] - statistics

    def curvature(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """The Fisher information (p, p), which is the Hessian of −L; or one minibatch's part of it."""
        if batch is None:
            return np.sum([self.curvature(theta, part) for part in range(self.batches)], axis=0)
        # Every stage starts at the null model or where the last one ended, so those two are kept.
        slot = (np.array_equal(theta, self.null), batch)
        if slot not in self._curvatures or self._curvatures[slot][0] != theta.tobytes():
            self._curvatures[slot] = (
                theta.tobytes(),
                self.second_moments(theta, self.family.covariances, batch),
            )
        return self._curvatures[slot][1]

    @cached_property
    def curvature_cost(self) -> float:
        """About how many calls of ``evaluate`` one of ``curvature`` is worth."""
        basis = self.basis
        widths = basis.widths.astype(float)
        weights = np.arange(1, len(widths) + 1)
        pairs = np.average(np.array(self.weighted.pairs_within)[basis.widths], weights=weights)
        flops = pairs + basis.n_dense * (basis.n_dense + 20) + len(basis.design) * basis.n_own
        return float(3 + flops / (60 + 2 * np.average(widths, weights=weights) + 10 * basis.n_dense))
