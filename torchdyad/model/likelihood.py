"""The log-likelihood L(θ) = θᵀs(x) − Σ log Z_ij(θ), its gradient and its information, by tiles."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdyad.messages import InputError, listing
from torchdyad.model import lanes
from torchdyad.model.basis import Basis
from torchdyad.model.model import DyadModel
from torchdyad.model.share import EVERY_DYAD, Share
from torchdyad.model.sums import FirstSums, SecondSums, Weighted, column_logs
from torchdyad.model.tiles import Potentials, Tile, Tiling
from torchdyad.network.graph import Graph

Transform = Callable[[Tensor], Tensor]

# Fewer dyads than this are done before another thread has woken.
_LEAST_LANE = 60_000


class Likelihood:
    """The likelihood of a network under a model: the objective that the optimizers minimise is −L.

    θ goes in, and results come out, as float64 NumPy arrays; the work between is done on the device.

    Args:
        batches: The number of minibatches that the tiles are dealt into.
        dtype: The type of the tiles. Sums across tiles are float64 either way.
        tile_size: A tile holds up to tile_size² dyads.
        merge: Whether to compute once for nodes with equal features.
        share: The dyads that count.
    """

    def __init__(
        self,
        model: DyadModel,
        network: Graph,
        batches: int = 1,
        dtype: torch.dtype = torch.float64,
        tile_size: int | None = None,
        merge: bool = True,
        share: Share = EVERY_DYAD,
    ) -> None:
        self.model, self.network, self.batches, self.dtype = model, network, batches, dtype
        self.family = model.family
        self.tile_size, self.merge, self.share = tile_size, merge and share.whole, share
        self.device, self.rank, self.ranks = torch.device("cpu"), 0, 1
        self._curvatures: dict[tuple[bool, int], tuple[bytes, np.ndarray]] = {}

    def place(
        self, device: torch.device, dtype: torch.dtype | None = None, rank: int = 0, ranks: int = 1
    ) -> None:
        """Work on ``device``, and on this rank's share of the tiles. Sums are then all-reduced."""
        dtype = dtype or self.dtype
        if device != self.device:
            self.__dict__.pop("basis", None)
        if (device, dtype, ranks) != (self.device, self.dtype, self.ranks):
            self.__dict__.pop("weighted", None)
            self._curvatures = {
                slot: kept for slot, kept in self._curvatures.items() if slot[0] and ranks == self.ranks
            }
        if ranks != self.ranks:
            self.__dict__.pop("statistics", None)
        self.model.to(device)
        self.device, self.dtype, self.rank, self.ranks = device, dtype, rank, ranks

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process makes its own tiles."""
        return {name: value for name, value in self.__dict__.items() if name not in ("basis", "weighted")}

    @cached_property
    def basis(self) -> Basis:
        self.model.to(self.device)
        with torch.inference_mode():
            return Basis(self.model, self.network, self.device, self.merge)

    @cached_property
    @torch.inference_mode()
    def weighted(self) -> Weighted:
        return Weighted(
            Tiling(self.basis, self.tile_size, self.dtype, self.share, least=self.batches * self.ranks)
        )

    @property
    def tiling(self) -> Tiling:
        return self.weighted.tiling

    @property
    def resolution(self) -> float:
        """The relative rounding error to expect in L."""
        return 1e-11 if self.dtype == torch.float64 else 2e-6

    @cached_property
    def tied(self) -> tuple[np.ndarray, Tensor]:
        """The (m, 2) dyads of the share that hold a tie, and their (m, channels) outcomes, on the host."""
        pairs, ties = self.network.tied_dyads
        if not self.share.whole:
            inside = self.share.holds(*self.share.keys(self.network.labels)[pairs.T.copy()]).numpy()
            pairs, ties = pairs[inside], ties[inside]
        return pairs, self.family.channels(torch.from_numpy(ties))

    @cached_property
    def n_edges(self) -> int:
        return int(self.tied[1][:, 0].sum())

    @cached_property
    def n_dyads(self) -> int:
        if self.share.whole:
            return self.network.n_dyads
        return round(
            float(sum(self.tiling.present(tile).sum(dtype=torch.float64) for tile in self.tiling.tiles))
        )

    @cached_property
    def statistics(self) -> np.ndarray:
        """s(x), the only way in which the ties enter."""
        pairs, channels = self.tied
        basis, channels = self.basis, channels.to(self.device)
        sums = basis.x.new_zeros(channels.shape[1], basis.size)
        with torch.inference_mode():
            for rows, phi in basis.of_pairs(pairs):
                sums += channels[rows].T @ phi
        self._require_finite(sums[0].isfinite())
        # Averaged over ranks so that all hold the same bits, and so take the same decisions.
        return self.gathered(sums.view(-1) @ basis.design.flatten(0, 1) / self.ranks)

    @cached_property
    def null(self) -> np.ndarray:
        """The MLE with edges and reciprocity alone, kept finite by half a dyad where a count is zero."""
        names, theta = self.model.terms.names, np.zeros(len(self.model.terms))
        if "reciprocity" in names:
            mutual = int(self.tied[1][:, 2].sum())
            counts = [self.n_dyads - len(self.tied[0]), (self.n_edges - 2 * mutual) / 2, mutual]
            empty, one_way, both = np.log(np.maximum(counts, 0.5))
            theta[:2] = both + empty - 2 * one_way, one_way - empty
        else:
            absent = self.n_dyads * (1 + self.network.directed) - self.n_edges
            theta[0] = np.log(max(self.n_edges, 0.5) / max(absent, 0.5))
        return theta

    @property
    def tolerance(self) -> float:
        """A KKT residual, in standard errors, that rounding lets an optimizer reach."""
        return (1e-8 if self.dtype == torch.float64 else 2e-6) * max(self.n_edges, 1) ** 0.5

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        """−L and its gradient, or one minibatch's part of them."""
        total = self.integrate(theta, None, batch)
        statistics = self.statistics / (1 if batch is None else self.batches)
        return float(total[0] - theta @ statistics), total[1:] - statistics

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

    def tiles(self, batch: int | None = None) -> list[Tile]:
        """This rank's tiles: of one minibatch, or of all."""
        if batch is None:
            return [tile for part in range(self.batches) for tile in self.tiles(part)]
        return self.tiling.tiles[batch :: self.batches][(self.rank + batch) % self.ranks :: self.ranks]

    @torch.inference_mode()
    def sweep(self, theta: np.ndarray) -> Iterator[tuple[Tile, Tensor, Tensor | None]]:
        """Each tile, with log Z and the channels' means (valid until the next one), and its dense part.

        They are inference tensors: change them only under ``torch.inference_mode``.
        """
        at = self._potentials(theta)
        for tile, work, dense in self._logits(at, self.tiles()):
            yield tile, self.family.means_(work, at.reciprocity), dense

    def integrate(
        self, theta: np.ndarray, transform: Transform | None, batch: int | None = None
    ) -> np.ndarray:
        """Σ log Z and the expected statistics, (1 + p,); or the same sums of ``transform(means)``."""
        at, weighted, tiling = self._potentials(theta), self.weighted, self.tiling

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = FirstSums(weighted)
            for tile, work, dense in self._logits(at, tiles):
                if not guarded and transform is None and tile.single and self.dtype == torch.float64:
                    # With odds of zero, a dyad that does not count has Z = 1 and means of 0.
                    tiling.thin(tile, self.family.odds_(work, at.reciprocity))
                    values = self.family.normalize_(work)
                    sums.add_plain(tile, column_logs(values[0]))
                else:
                    values = self.family.values_(work, at.reciprocity, guarded)
                    values = tiling.thin(tile, values if transform is None else transform(values[1:]))
                    sums.add_plain(tile, tiling.counts[tile.rows] @ values[0])
                sums.add(tile, values[1:], dense)
            return sums.total()

        return self._unless_overflow(lane, batch)

    def second_moments(self, theta: np.ndarray, transform: Transform, batch: int | None = None) -> np.ndarray:
        """Σ_dyads Σ_ab weight_ab · z_a z_bᵀ, with z_a the dyad's design in channel a.

        ``transform`` turns the channels' means into the weights, in the order of ``family.pairs``.
        """
        at, weighted, design = self._potentials(theta), self.weighted, self.basis.design
        directed, sided = self.network.directed, bool(self.model.terms.covariates)

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            grams = [SecondSums(weighted, among_pairs=k == 0 or sided) for k in range(3 if directed else 1)]
            # The channel m multiplies a constant, so its moments with the others are first sums.
            with_mutual = FirstSums(weighted) if "reciprocity" in self.model.terms.names else None
            for tile, work, dense in self._logits(at, tiles):
                means = self.family.values_(work, at.reciprocity, guarded, logged=False)[1:]
                weights = self.tiling.thin(tile, transform(means))
                for gram, weight in zip(grams, weights.unbind(), strict=False):
                    gram.add(tile, weight, dense)
                if with_mutual is not None:
                    with_mutual.add(tile, weights[3:], dense)
            totals = [gram.total() for gram in grams]
            if guarded:
                self._require_finite(totals[0].diagonal().isfinite())
            moments = design[0].T @ totals[0] @ design[0]
            if directed:
                mixed = design[0].T @ totals[1] @ design[1]
                moments += mixed + mixed.T + design[1].T @ totals[2] @ design[1]
            if with_mutual is not None:
                moments[0] = moments[:, 0] = with_mutual.total()[1:]
            return (moments + moments.T) / 2

        return self._unless_overflow(lane, batch)

    @torch.inference_mode()
    def summed(self, lane: Callable[[Iterable[Tile]], Tensor], batch: int | None = None) -> np.ndarray:
        """The sum of ``lane(tiles)`` over threads and ranks, which share the tiles out among them."""
        tiles = self.tiles(batch)
        worth = sum(tile.shape[0] * tile.shape[1] for tile in tiles) // _LEAST_LANE
        threads = min(lanes.available(), len(tiles), worth) if self.device.type == "cpu" else 1
        return self.gathered(reduce(torch.add, lanes.in_lanes(lane, tiles, threads)))

    def _unless_overflow(self, lane: Callable[..., Tensor], batch: int | None) -> np.ndarray:
        """Guarding exp against overflow doubles the cost, so it is done only after a sum has overflowed."""
        total = self.summed(partial(lane, guarded=False), batch)
        return total if np.isfinite(total).all() else self.summed(partial(lane, guarded=True), batch)

    @torch.inference_mode()
    def _potentials(self, theta: np.ndarray) -> Potentials:
        return self.tiling.potentials(torch.as_tensor(theta).to(self.device))

    def _logits(self, at: Potentials, tiles: Iterable[Tile]) -> Iterator[tuple[Tile, Tensor, Tensor | None]]:
        tiling = self.tiling
        for tile in tiles:
            work, dense = tiling.scratch(tile), tiling.dense(tile)
            tiling.logits(tile, at, dense, out=work[-self.family.sides :])
            yield tile, work, dense

    def gathered(self, sums: Tensor) -> np.ndarray:
        """``sums`` added over the ranks, on the host."""
        if self.ranks > 1:
            torch.distributed.all_reduce(sums)
        return sums.cpu().numpy()

    def _require_finite(self, finite: Tensor) -> None:
        slots = [
            slot for slot, fine in zip(self.basis.dense_slots, finite.tolist(), strict=False) if not fine
        ]
        names = [
            term.name for term in self.model.terms.entries if term.role == "homophily" and term.slot in slots
        ]
        if names:
            raise InputError(
                f"{listing(names)}: the similarity gives NaN or infinite values. "
                "It must be finite for every pair."
            )
