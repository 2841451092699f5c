"""Sums over all dyads: the sweep over tiles, on a device and shared among threads and ranks."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, listing
from torchdyad.model import lanes
from torchdyad.model.basis import Basis
from torchdyad.model.expansion import Expansion
from torchdyad.model.potentials import Potentials, expand
from torchdyad.model.regions import Sample
from torchdyad.model.share import EVERY_DYAD, Share
from torchdyad.model.sums import FirstSums, SecondSums, Weighted, column_logs
from torchdyad.model.tiles import Tile, Tiling

Transform = Callable[[Tensor], Tensor]
Place = np.ndarray | Potentials
"""θ, or what ``Sweep.potentials`` has made of it."""

# Fewer dyads than this are done before another thread has woken.
_LEAST_LANE = 60_000


class Sweep:
    """The dyads of a network under a model, without their ties. The arguments are those of ``Likelihood``.

    θ goes in, and results come out, as float64 NumPy arrays; the work between is done on the device.

    Attributes:
        caches: Whether tiles keep their similarities for the next pass.
    """

    caches = True

    def __init__(
        self,
        model: Expansion,
        network: Graph,
        batches: int = 1,
        dtype: torch.dtype = torch.float64,
        tile_size: int | None = None,
        merge: bool = True,
        share: Share = EVERY_DYAD,
        effects: np.ndarray | None = None,
        sample: Sample | None = None,
    ) -> None:
        self.model, self.network, self.batches, self.dtype = model, network, batches, dtype
        self.family, self.effects = model.family, effects
        self.tile_size, self.merge, self.share = tile_size, merge and share.whole, share
        self.sample = sample if sample and sample.thins(network) else None
        self.device, self.rank, self.ranks = torch.device("cpu"), 0, 1

    def place(
        self, device: torch.device, dtype: torch.dtype | None = None, rank: int = 0, ranks: int = 1
    ) -> None:
        """Work on ``device``, and on this rank's share of the tiles. Sums are then all-reduced."""
        dtype = dtype or self.dtype
        if device != self.device:
            self.__dict__.pop("basis", None)
        if (device, dtype, ranks) != (self.device, self.dtype, self.ranks):
            self.__dict__.pop("weighted", None)
            self._moved(regrouped=ranks != self.ranks)
        self.model.to(device)
        self.device, self.dtype, self.rank, self.ranks = device, dtype, rank, ranks

    def _moved(self, regrouped: bool) -> None:
        """Forget what was computed on other hardware or, if ``regrouped``, by other ranks."""

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process makes its own tiles."""
        return {name: value for name, value in self.__dict__.items() if name not in ("basis", "weighted")}

    @cached_property
    def basis(self) -> Basis:
        self.model.to(self.device)
        with torch.inference_mode():
            return Basis(
                self.model, self.network, self.device, self.merge, marks=self._marks(), sample=self.sample
            )

    def _marks(self) -> np.ndarray | None:
        """What tells nodes apart besides their features."""
        return self.effects

    @cached_property
    @torch.inference_mode()
    def weighted(self) -> Weighted:
        least = self.batches * self.ranks
        return Weighted(Tiling(self.basis, self.tile_size, self.dtype, self.share, least, self.caches))

    @property
    def tiling(self) -> Tiling:
        return self.weighted.tiling

    @cached_property
    def n_dyads(self) -> int:
        if self.share.whole:
            return self.network.n_dyads
        return round(
            float(sum(self.tiling.present(tile).sum(dtype=torch.float64) for tile in self.tiling.tiles))
        )

    def tiles(self, batch: int | None = None) -> list[Tile]:
        """This rank's tiles: of one minibatch, or of all."""
        if batch is None:
            return [tile for part in range(self.batches) for tile in self.tiles(part)]
        return self.tiling.tiles[batch :: self.batches][(self.rank + batch) % self.ranks :: self.ranks]

    @torch.inference_mode()
    def sweep(self, theta: Place) -> Iterator[tuple[Tile, Tensor, Tensor | None]]:
        """Each tile, with log Z and the channels' means (valid until the next one), and its dense part.

        They are inference tensors: change them only under ``torch.inference_mode``.
        """
        at = self.potentials(theta)
        for tile, work, dense, reciprocity in self.logits(at, self.tiles()):
            yield tile, self.family.means_(work, reciprocity), dense

    def integrate(self, theta: Place, transform: Transform | None, batch: int | None = None) -> np.ndarray:
        """Σ log Z and the expected statistics, (1 + p,); or the same sums of ``transform(means)``."""
        weighted, tiling = self.weighted, self.tiling
        at = self.potentials(theta, spare=weighted.spare)
        weighted.spare = weighted.spare if at is theta else at

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = FirstSums(weighted)
            for tile, work, dense, reciprocity in self.logits(at, tiles):
                if not guarded and transform is None and tile.single and self.dtype == torch.float64:
                    # With odds of zero, a dyad that does not count has Z = 1 and means of 0.
                    tiling.thin(tile, self.family.odds_(work, reciprocity), weighted=False)
                    values = self.family.normalize_(work)
                    sums.add_plain(tile, column_logs(values[0]), tile.weight)
                else:
                    values = self.family.values_(work, reciprocity, guarded)
                    values = tiling.thin(
                        tile, values if transform is None else transform(values[1:]), weighted=False
                    )
                    sums.add_plain(tile, tiling.counts[tile.rows] @ values[0], tile.weight)
                sums.add(tile, values[1:], dense, tile.weight)
            return sums.total()

        return self.unless_overflow(lane, batch)

    def second_moments(
        self,
        theta: Place,
        transform: Transform,
        batch: int | None = None,
        times: Callable[[Tile], float] | None = None,
    ) -> np.ndarray:
        """Σ_dyads Σ_ab weight_ab · z_a z_bᵀ, with z_a the dyad's design in channel a.

        Args:
            transform: Turns the channels' means into the weights, in the order of ``family.pairs``.
            times: How often each tile counts, if not once.
        """
        at, weighted, design, paired = (
            self.potentials(theta),
            self.weighted,
            self.basis.design,
            self.basis.paired,
        )
        pairs = self.family.pairs if 2 in paired else self.family.pairs[:3]
        mutual = [k for k, term in enumerate(self.model.terms.entries) if term.mutual and 2 not in paired]

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            grams = [SecondSums(weighted, (a in paired) + (b in paired)) for a, b in pairs]
            # Where the channel m multiplies a constant, its moments with the others are first sums.
            with_mutual = FirstSums(weighted) if mutual else None
            for tile, work, dense, reciprocity in self.logits(at, filter(times, tiles)):
                means = self.family.values_(work, reciprocity, guarded, logged=False)[1:]
                weights = self.tiling.thin(tile, transform(means))
                if times and times(tile) != 1:
                    weights.mul_(times(tile))
                for gram, weight in zip(grams, weights.unbind(), strict=False):
                    gram.add(tile, weight, dense)
                if with_mutual is not None:
                    with_mutual.add(tile, weights[3:], dense)
            totals = [gram.total() for gram in grams]
            if guarded:
                self._require_finite(totals[0].diagonal().isfinite())
            parts = (
                design[a].T @ total @ design[b] * (1 + (a != b))
                for (a, b), total in zip(pairs, totals, strict=True)
            )
            moments = reduce(torch.add, parts)
            moments = (moments + moments.T) / 2
            if with_mutual is not None:
                row = with_mutual.total()[1:]
                for k in mutual:
                    moments[k] = moments[:, k] = row
            return moments

        return self.unless_overflow(lane, batch)

    @torch.inference_mode()
    def summed(self, lane: Callable[[Iterable[Tile]], Tensor], batch: int | None = None) -> np.ndarray:
        """The sum of ``lane(tiles)`` over threads and ranks, which share the tiles out among them."""
        tiles = self.tiles(batch)
        worth = sum(tile.shape[0] * tile.shape[1] for tile in tiles) // _LEAST_LANE
        threads = min(lanes.available(), len(tiles), worth) if self.device.type == "cpu" else 1
        return self.gathered(reduce(torch.add, lanes.in_lanes(lane, tiles, threads)))

    def unless_overflow(self, lane: Callable[..., Tensor], batch: int | None) -> np.ndarray:
        """Guarding exp against overflow doubles the cost, so it is done only after a sum has overflowed."""
        total = self.summed(partial(lane, guarded=False), batch)
        return total if np.isfinite(total).all() else self.summed(partial(lane, guarded=True), batch)

    @torch.inference_mode()
    def potentials(
        self, theta: Place, effects: np.ndarray | None = None, spare: Potentials | None = None
    ) -> Potentials:
        """θ spread over the nodes, with the (profiles, sides) ``effects`` or else this sweep's own."""
        if isinstance(theta, Potentials):
            return theta
        if effects is None and self.effects is not None:
            effects = self.effects[self.basis.first]
        added = None if effects is None else torch.as_tensor(effects).to(self.device)
        return expand(self.basis, torch.as_tensor(theta).to(self.device), added, self.dtype, spare)

    def logits(
        self, at: Potentials, tiles: Iterable[Tile]
    ) -> Iterator[tuple[Tile, Tensor, Tensor | None, Tensor]]:
        """Each tile, with working space that ends in its logits, its dense part, and its reciprocity."""
        tiling = self.tiling
        for tile in tiles:
            work, dense = tiling.scratch(tile), tiling.dense(tile)
            tiling.logits(tile, at, dense, out=work[-self.family.sides :])
            yield tile, work, dense, tiling.reciprocity(tile, at, dense)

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
            part.name
            for term in self.model.terms.entries
            for part in term.simple()
            if part.role == "homophily" and part.slot in slots
        ]
        if names:
            raise InputError(
                f"{listing(names)}: the similarity gives NaN or infinite values. "
                "It must be finite for every pair."
            )
