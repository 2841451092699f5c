"""The log-likelihood L(θ) = θᵀs(x) − Σ log Z_ij(θ), its gradient and its information, by tiles."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdyad.model import coarse
from torchdyad.model.observed import Observed
from torchdyad.model.potentials import expand, pair_logits
from torchdyad.model.sweep import Sweep
from torchdyad.model.tiles import Tile

# A metric needs no more than this many dyads of a sample.
_METRIC_DYADS = 12_000_000


class Likelihood(Sweep):
    """The likelihood of a network under a model: the objective that the optimizers minimise is −L.

    ``observed`` holds all that it needs of the ties, and the sweep gives the sums over all dyads. θ goes in,
    and results come out, as float64 NumPy arrays. When the terms' weights change, it starts afresh.

    Args:
        batches: The number of minibatches that the tiles are dealt into.
        dtype: The type of the tiles. Sums across tiles are float64 either way.
        tile_size: A tile holds up to tile_size² dyads.
        merge: Whether to compute once for nodes with equal features.
        share: The dyads that count.
        effects: (n, 2) fixed amounts that each node adds to the logits of the ties that it sends and
            receives; (n, 1) if undirected.
        sample: The partners from which to estimate Σ log Z, if not all.

    Attributes:
        frozen: A promise that the terms' weights stay as they are, which saves looking.
    """

    frozen = False
    _seen: list[Any] | None = None

    @cached_property
    def observed(self) -> Observed:
        return Observed(self.network, self.family, self.share)

    @cached_property
    def _curvatures(self) -> dict[tuple[bool, int], tuple[bytes, np.ndarray]]:
        return {}

    def _moved(self, regrouped: bool) -> None:
        for slot in [slot for slot in self._curvatures if regrouped or not slot[0]]:
            del self._curvatures[slot]
        self.__dict__.pop("_merged", None)
        self.__dict__.pop("stride", None)
        if regrouped:
            self.__dict__.pop("_statistics", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_merged"}

    def _look(self) -> None:
        """Forget all that was computed if a weight, a buffer or a plain number of the terms has changed."""
        if self.frozen:
            return
        terms = self.model.terms
        state: list[Any] = [each.detach().cpu() for each in (*terms.parameters(), *terms.buffers())]
        state += [
            each
            for part in terms.parts.modules()
            for each in vars(part).values()
            if isinstance(each, float | int)
        ]
        same = self._seen is not None and len(state) == len(self._seen)
        if not same or not all(
            torch.equal(a, b) if torch.is_tensor(a) else a == b
            for a, b in zip(state, self._seen or (), strict=True)
        ):
            for name in ("basis", "weighted", "null") if self._seen is not None else ():
                self.__dict__.pop(name, None)
            self._moved(regrouped=True)
            self._seen = copy.deepcopy(state)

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

    @property
    def statistics(self) -> np.ndarray:
        """s(x), the only way in which the ties enter."""
        self._look()
        return self._statistics

    @cached_property
    def _statistics(self) -> np.ndarray:
        sums = self.observed.sums(self.basis)
        self._require_finite(sums[0].isfinite())
        # Averaged over ranks so that all hold the same bits, and so take the same decisions.
        return self.gathered(sums.view(-1) @ self.basis.design.flatten(0, 1) / self.ranks)

    @cached_property
    def null(self) -> np.ndarray:
        """The MLE with edges and reciprocity alone.

        With offsets, `edges` makes up for their mean at the ties.
        """
        terms = self.model.terms
        theta = self.observed.null(terms, self.n_dyads)
        if terms.fixed.any():
            means = self.statistics * [not term.mutual for term in terms.entries] / max(self.n_edges, 1)
            theta[(np.array(terms.names) == "edges") & ~terms.offsets] -= terms.fixed @ means
        return theta

    @property
    def reference(self) -> np.ndarray:
        """The information at the null model, where every dyad has weight."""
        return self.metric(self.null)

    @property
    def tolerance(self) -> float:
        """A KKT residual, in standard errors, that rounding lets an optimizer reach."""
        return (1e-8 if self.dtype == torch.float64 else 2e-6) * max(self.n_edges, 1) ** 0.5

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        """−L and its gradient, or one minibatch's part of them."""
        parts = 1 if batch is None else self.batches
        statistics = self.statistics / parts
        sweep = self.merged_by(theta != 0) if parts == 1 else self
        total = sweep.integrate(theta, None, batch if sweep is self else None)
        if sweep is not self:
            with torch.inference_mode():
                at = expand(sweep.basis, torch.as_tensor(theta).to(self.device))
                total[1:] += coarse.within_groups(self.basis, sweep.basis, at).cpu().numpy()
        fixed = 0.0 if self.effects is None else np.vdot(self.effects, self.observed.degrees) / parts
        return float(total[0] - theta @ statistics - fixed), total[1:] - statistics

    @torch.inference_mode()
    def merged_by(self, support: np.ndarray, others: bool = True) -> Self:
        """The same sweep over groups of nodes that the terms in ``support`` do not tell apart, if that pays.

        With ``others``, its first sums hold for the other terms too, up to ``coarse.within_groups``.
        """
        if not (self.merge and self.effects is None and coarse.can_coarsen(self.basis)):
            return self
        columns = coarse.active_columns(self.basis, support)
        key, known = (columns.tobytes(), others), self.__dict__.get("_merged")
        if known is None or known[0] != key:
            sweep = None
            if basis := coarse.coarsened(self.basis, columns, others):
                sweep = copy.copy(self)
                sweep.basis = basis
            self.__dict__["_merged"] = known = key, sweep
        return known[1] or self

    def curvature(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """The Fisher information (p, p), which is the Hessian of −L; or one minibatch's part of it."""
        self._look()
        if batch is None and self.batches > 1:
            return np.sum([self.curvature(theta, part) for part in range(self.batches)], axis=0)
        # Every stage starts at the null model or where the last one ended, so those two are kept.
        slot = (np.array_equal(theta, self.null), batch or 0)
        if slot not in self._curvatures or self._curvatures[slot][0] != theta.tobytes():
            found = self._at_null() if slot[0] and self.batches == 1 else None
            found = self.second_moments(theta, self.family.covariances, batch) if found is None else found
            self._curvatures[slot] = theta.tobytes(), found
        return self._curvatures[slot][1]

    def metric(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """``curvature``, as exactly as an optimizer needs it: in a large sample, from some of the tiles."""
        if self.stride == 1:
            return self.curvature(theta, batch)
        return self.second_moments(theta, self.family.covariances, batch, self.times)

    @cached_property
    def stride(self) -> int:
        """Of how many regions of a sample one is enough for a metric."""
        typical = sum(tile.shape[0] * tile.shape[1] for tile in self.tiling.tiles if tile.typical)
        stride = max(1, typical // _METRIC_DYADS)
        # A stride with a factor in common would visit only some minibatches and ranks.
        while np.gcd(stride, self.batches * self.ranks) > 1:
            stride += 1
        return stride

    def times(self, tile: Tile) -> int:
        """How many tiles this one stands for in a metric. Within a region, the nodes are sorted."""
        return self.stride * (tile.region % self.stride == 0) if tile.typical else 1

    @property
    def size(self) -> int:
        """How many pairs of profiles a pass visits."""
        sides = (
            (each.rows.stop - each.rows.start, each.columns.stop - each.columns.start, each)
            for each in self.basis.regions
        )
        return sum(r * c // (1 + (each.rows == each.columns)) for r, c, each in sides)

    def information_of(self, theta: np.ndarray, support: np.ndarray) -> np.ndarray:
        """``curvature``, of which only the terms in ``support`` are needed."""
        sweep = self.merged_by(support | (theta != 0), others=False)
        if sweep is not self and sweep.__dict__.get("_informed", (b"",))[0] != theta.tobytes():
            sweep.__dict__["_informed"] = (
                theta.tobytes(),
                sweep.second_moments(theta, self.family.covariances),
            )
        return self.curvature(theta) if sweep is self else sweep.__dict__["_informed"][1]

    @torch.inference_mode()
    def _at_null(self) -> np.ndarray | None:
        """The information from sums over nodes alone, if all dyads have one weight."""
        basis = self.basis
        if (
            not coarse.can_coarsen(basis)
            or not self.share.whole
            or self.effects is not None
            or self.model.terms.fixed.any()
        ):
            return None
        # Each dyad stands twice among the ordered pairs, and its information is the same either way.
        gram, design = coarse.gram(basis) / 2, basis.design
        logits = pair_logits(basis, expand(basis, basis.x.new_tensor(self.null)), np.array([[0, 1]]))
        weights = self.family.covariances(self.family.means(logits).T)[:, 0]
        parts = zip(weights, self.family.pairs, strict=True)
        moments: Any = sum(
            weight * (1 + (a != b)) * design[a].T @ gram @ design[b] for weight, (a, b) in parts
        )
        return self.gathered((moments + moments.T) / 2 / self.ranks)

    @cached_property
    def curvature_cost(self) -> float:
        """About how many calls of ``evaluate`` one of ``metric`` is worth, from the widths of the tiles."""
        basis, tiles = self.basis, self.tiling.tiles
        widths, areas = np.array([(tile.width, tile.shape[0] * tile.shape[1]) for tile in tiles]).T
        pairs = (
            np.average(np.array(self.weighted.pairs_within)[widths], weights=areas)
            + basis.y_together.shape[1]
        )
        flops = pairs + basis.n_dense * (basis.n_dense + 20) + len(basis.design) * basis.n_own
        cost = 3 + flops / (60 + 2 * np.average(widths, weights=areas) + 10 * basis.n_dense)
        return float(cost / self.stride)
