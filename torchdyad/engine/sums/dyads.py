"""The one loop over the dyads of a network."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.engine.design.basis import Basis, classes
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.design.predictor import Predictor, expand
from torchdyad.engine.families import Family
from torchdyad.engine.sums import workers
from torchdyad.engine.sums.blocks import Block, Listed
from torchdyad.engine.sums.exceptional import NO_PAIRS, Exceptional, exceptional_pairs, untiled_nodes
from torchdyad.engine.sums.partition import EVERY_DYAD, Partition
from torchdyad.engine.sums.profiles import Profiles, active_columns, combined
from torchdyad.engine.sums.reductions import LogZ, Reduction
from torchdyad.engine.sums.regions import Plan, Sample, rare_nodes
from torchdyad.engine.sums.tiles import Cells, Tile, cells_of, tiles_of
from torchdyad.support import thresholds

Summand = Callable[[Block, Tensor], Sequence[Tensor]]
"""From a block's (channels, *shape) means to the weights of each reduction, which are 0 where those are."""


class Placement(NamedTuple):
    """Where tiles are made, in which type, and which of several processes this is."""

    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float64
    rank: int = 0
    ranks: int = 1

    @property
    def resolution(self) -> float:
        """The relative rounding error to expect in a sum."""
        return 1e-11 if self.dtype == torch.float64 else 2e-6


class _Merging(NamedTuple):
    """Other classes of nodes for the same dyads. The last two are as in ``Profiles``."""

    basis: Basis
    plan: Plan
    exceptional: Exceptional
    classes: np.ndarray
    active: np.ndarray | None
    idle: bool


@dataclass(frozen=True, eq=False)
class DyadSum:
    """Σ over a network's observed dyads of a function of their logits. It does not know their ties.

    A caller makes a ``predictor`` from θ, and asks ``sum`` for some reductions of a summand. It gets float64
    tensors on the device, by term or by node, and the same on every rank. That nodes are merged, dyads
    sampled, pairs listed and tiles dealt to threads and ranks changes nothing else for it. A ``DyadSum``
    never changes: ``dataclasses.replace`` makes another, as one must once the terms' weights have changed.

    Attributes:
        partition: The dyads that count.
        sample: The partners from which to estimate the sum, if not all.
        merge: Whether to compute once for nodes with equal features.
        batches: The number of minibatches that the blocks are dealt into.
        tile_size: A tile holds up to tile_size² dyads.
        caches: Whether tiles keep their dense layers for the next pass.
        cellwise: Whether each dyad must be one cell of a tile, as ``scan`` needs.
    """

    model: Expansion
    network: Graph
    partition: Partition = EVERY_DYAD
    sample: Sample | None = None
    merge: bool = True
    batches: int = 1
    tile_size: int | None = None
    caches: bool = True
    placement: Placement = Placement()
    cellwise: bool = False
    merging: _Merging | None = None

    def __post_init__(self) -> None:
        if self.sample and not self.sample.thins(self.network):
            object.__setattr__(self, "sample", None)

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process makes its own tiles."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def family(self) -> Family:
        return self.model.family

    @cached_property
    def basis(self) -> Basis:
        if self.merging:
            return self.merging.basis
        cells = -1 if self.cellwise else self.network.partners.sum()
        return Basis(self.model, self.network, self.placement.device, self._may_merge, cells)

    @property
    def _may_merge(self) -> bool:
        alike = self.merge and self.network.persons.latent is None
        return alike and self.partition.whole and not self.sample and not self.cellwise

    @property
    def merges(self) -> bool:
        return self._may_merge and not self.basis.dense_covariates

    @cached_property
    def rare(self) -> tuple[np.ndarray, np.ndarray] | None:
        """In a sample: the nodes among which it takes all dyads, and the v and y that it hardly sees."""
        if self.sample is None:
            return None
        return rare_nodes(np.hstack([self.basis.has_v, self.basis.has_y]), self.network, self.sample)

    @cached_property
    def plan(self) -> Plan:
        if self.merging:
            return self.merging.plan
        absent = untiled_nodes(self.network) & (not self.cellwise)
        return Plan(self.network, self.sample, self.rare and self.rare[0], absent, thresholds.PACKED_NODES)

    @cached_property
    def exceptional(self) -> Exceptional:
        if self.merging:
            return self.merging.exceptional
        if self.cellwise:
            return NO_PAIRS
        return exceptional_pairs(self.basis, self.plan, self.partition, self.placement.dtype)

    @cached_property
    def _cells(self) -> np.ndarray:
        """(n,) equal for nodes that have the same partners."""
        return combined(self.network.cells[0], self.plan.groups >= 0)

    @cached_property
    def _classes(self) -> np.ndarray:
        if self.merging:
            return self.merging.classes
        if self.merges:
            return combined(self.basis.row_of, self._cells)
        return np.arange(self.network.n_nodes)

    @cached_property
    def profiles(self) -> Profiles:
        active, idle = self.merging[-2:] if self.merging else (None, True)
        dtype = self.placement.dtype
        return Profiles(self.basis, self._classes, self.plan, self.exceptional.nodes, dtype, active, idle)

    @cached_property
    def tiles(self) -> list[Tile]:
        least = self.batches * self.placement.ranks
        tiles = tiles_of(self.profiles, self.partition, self.tile_size, least, self.caches)
        if self.cellwise and len(unobserved := self.network.unobserved):
            ends = np.concatenate([unobserved, unobserved[:, ::-1]]).T
            matrix = sparse.csr_array(
                (np.ones(ends.shape[1]), tuple(ends)), shape=(self.network.n_nodes,) * 2
            )
            for tile, cells in zip(tiles, cells_of(tiles, matrix), strict=True):
                tile.unobserved = cells
        return tiles

    @cached_property
    def tie_cells(self) -> dict[Tile, tuple[Cells, ...]]:
        """If ``cellwise``: each tile's ties from its rows to its columns and, if directed, those back."""
        adjacency = self.network.adjacency() / (self.model.terms.dispersion or 1)
        ways = [adjacency, sparse.csr_array(adjacency.T)][: self.family.sides]
        cells = zip(*(cells_of(self.tiles, way) for way in ways), strict=True)
        return dict(zip(self.tiles, cells, strict=True))

    @cached_property
    def every_block(self) -> list[Block]:
        return [*self.tiles, *(Listed(self.profiles, piece) for piece in self.exceptional.pieces)]

    def blocks(self, batch: int | None = None) -> list[Block]:
        """This rank's blocks: of one minibatch, or of all."""
        if batch is None:
            return [block for part in range(self.batches) for block in self.blocks(part)]
        _, _, rank, ranks = self.placement
        return self.every_block[batch :: self.batches][(rank + batch) % ranks :: ranks]

    @cached_property
    def n_dyads(self) -> int:
        if self.partition.whole:
            return self.network.n_dyads
        tiled = sum(tile.weight * tile.present().sum(dtype=torch.float64) for tile in self.tiles)
        return round(float(tiled) + self.exceptional.weight)

    @cached_property
    def size(self) -> int:
        """How many pairs of profiles a pass visits."""
        return sum(region.size for region in self.profiles.regions)

    @property
    def regroups(self) -> bool:
        """Whether nodes can merge by the active terms, and that pays."""
        low_rank = self.merges and not (self.basis.dense or self.basis.y.shape[1])
        return low_rank and not self.basis.has_rare_factors and self.size >= thresholds.REGROUPED_DYADS

    @cached_property
    def sampled(self) -> Callable[[Sample], "DyadSum"]:
        """From a sample to the same sum over it. The last one keeps its tiles."""
        return lru_cache(1)(partial(_with_sample, replace(self)))

    @cached_property
    def _merged(self) -> dict[bool, tuple[Any, np.ndarray | None, "DyadSum | None"]]:
        return {}

    def merged(
        self, support: np.ndarray | None = None, marks: np.ndarray | None = None, idle: bool = True
    ) -> "DyadSum":
        """The same sum for nodes that have effects of their own, or for a θ that is zero outside ``support``.

        Args:
            marks: Whole numbers, equal for persons with equal effects. They must not be changed.
            idle: Whether ``FirstSums`` must still hold for the other terms. No other reduction does.
        """
        active = active_columns(self.basis, support) if support is not None and self.regroups else None
        if not self.merges or (active is None and marks is None):
            return self
        key = active is not None and (active.tobytes(), idle)
        known = self._merged.get(active is None)
        if known is None or known[0] != key or known[1] is not marks:
            regrouped = self._regrouped(active, marks, idle)
            # Holding itself would keep its tiles in memory until the next garbage collection.
            self._merged[active is None] = known = key, marks, None if regrouped is self else regrouped
        return known[2] or self

    def _regrouped(self, active: np.ndarray | None, marks: np.ndarray | None, idle: bool) -> "DyadSum":
        basis = self.basis
        rows = self.basis.row_of
        if active is not None:
            rows = classes(len(basis.x), basis.on_host[0][:, active])[rows]
        new_classes = combined(rows, self._cells, *([] if marks is None else [marks[self.network.person]]))
        finest = self if active is None else self.merged(None, marks)
        ratio = (new_classes.max() + 1) / (finest._classes.max() + 1)
        if ratio == 1 if active is None else idle and ratio > 0.9:
            return finest
        return replace(self, merging=_Merging(basis, self.plan, self.exceptional, new_classes, active, idle))

    @torch.inference_mode()
    def predictor(
        self, theta: np.ndarray, effects: Tensor | None = None, positions: Tensor | None = None
    ) -> Predictor:
        """θ spread over the nodes, with their (sides, n) ``effects``, and (d, n) other ``positions``."""
        profiles = self.profiles
        added, moved = (None if each is None else profiles.by_row(each) for each in (effects, positions))
        return expand(profiles.basis, profiles.basis.x.new_tensor(theta), added, profiles.dtype, moved)

    def logits(self, at: Predictor, blocks: Iterable[Block]) -> Iterator[tuple[Any, Tensor, Any, Tensor]]:
        """Each block, with working space that ends in its logits, its layers, and its reciprocity."""
        for block in blocks:
            work = self.profiles.scratch("logits", self.family.layers, *block.shape)
            layers = block.layers()
            yield block, work, layers, block.logits(at, layers, out=work[-self.family.sides :])[1]

    @torch.inference_mode()
    def scan(self, at: Predictor) -> Iterator[tuple[Tile, Tensor]]:
        """If ``cellwise``: each tile with its means, which are 0 outside the dyads. The next reuses them."""
        for tile, work, _, reciprocity in self.logits(at, self.blocks()):
            yield tile, tile.weigh(self.family.means_(work, reciprocity)[1:])

    @torch.inference_mode()
    def sum(
        self,
        at: Predictor,
        summand: Summand,
        *reductions: Callable[[Profiles], Reduction],
        batch: int | None = None,
        times: Callable[[Block], float] | None = None,
    ) -> list[Tensor]:
        """The total of each reduction. ``LogZ`` comes first if at all, and takes no weights of the summand.

        Args:
            times: How often each block counts, if not once.
        """
        blocks = list(filter(times, self.blocks(batch)))
        worth = sum(block.cost for block in blocks) // thresholds.DYADS_A_THREAD
        threads = min(workers.available(), len(blocks), worth) if self.profiles.device.type == "cpu" else 1
        # Guarding exp against overflow doubles the cost, so it is done only after a sum has overflowed.
        for guarded in (False, True):
            work = partial(self.add_up, at, summand, reductions, times, guarded)
            mine, *others = workers.in_threads(work, blocks, threads)
            for theirs in others:
                for reduction, other in zip(mine, theirs, strict=True):
                    torch._foreach_add_(reduction.parts, other.parts)
            totals = [self.gathered(reduction.total()) for reduction in mine]
            if math.isfinite(sum(total.sum() for total in totals)):
                return totals
        if self.basis.dense:
            for block in self.blocks():
                self.basis.require_finite(block.layers().flatten(1).sum(1))  # type: ignore[union-attr]
        return totals

    def add_up(
        self,
        at: Predictor,
        summand: Summand,
        kinds: Sequence[Callable[[Profiles], Reduction]],
        times: Callable[[Block], float] | None,
        guarded: bool,
        blocks: Iterable[Block],
    ) -> list[Reduction]:
        """One thread's part of ``sum``."""
        family = self.family
        reductions = [kind(self.profiles) for kind in kinds]
        log_z = reductions[0] if isinstance(reductions[0], LogZ) else None
        for block, work, layers, reciprocity in self.logits(at, blocks):
            scale = block.weight * (times(block) if times else 1)
            if early := block.binary and not guarded and (not log_z or work.dtype == torch.float64):
                # With odds of zero, a dyad that does not count has Z = 1 and means of 0.
                block.weigh(family.odds_(work, reciprocity))
                values = family.normalize_(work)
                if log_z:
                    log_z.add_unlogged(block, values[0], scale)
            else:
                values = family.values_(work, reciprocity, guarded, logged=bool(log_z))
                if log_z:
                    log_z.add(block, block.weigh(values[:1]), layers, scale)
            weighed: dict[int, Tensor] = {}
            for reduction, weights in zip(reductions[bool(log_z) :], summand(block, values[1:]), strict=True):
                if not early and id(weights) not in weighed:
                    weighed[id(weights)] = block.weigh(weights)
                reduction.add(block, weights, layers, scale)
        return reductions

    def gathered(self, sums: Tensor) -> Tensor:
        """``sums`` added over the ranks."""
        if self.placement.ranks > 1:
            torch.distributed.all_reduce(sums := sums.contiguous())
        return sums


def _with_sample(dyads: DyadSum, sample: Sample) -> DyadSum:
    other = replace(dyads, sample=sample)
    if not dyads._may_merge:
        vars(other)["basis"] = dyads.basis
    return other
