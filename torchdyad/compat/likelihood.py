"""``Likelihood``: the released front of the loss, for programs of one's own. The core never imports it."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.information import stride_of, strided
from torchdyad.engine.sums.moments import SecondMoments
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.reductions import FirstSums, LogZ, Total
from torchdyad.engine.sums.regions import Sample
from torchdyad.engine.sums.tiles import Tile


class Share(Partition):
    """The released name of a ``Partition``."""


EVERY_DYAD = Share()


class Likelihood(LossObjective):
    """The likelihood of a network under a model: the objective that the optimizers minimise is −L.

    θ goes in, and results come out, as float64 NumPy arrays. When an argument is set anew, or the terms'
    weights change, it starts afresh.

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
        caches: Whether tiles keep their similarities for the next pass.
    """

    frozen = False
    caches = True

    def __init__(
        self,
        model: Expansion,
        network: Graph,
        batches: int = 1,
        dtype: torch.dtype = torch.float64,
        tile_size: int | None = None,
        merge: bool = True,
        share: Partition = EVERY_DYAD,
        effects: np.ndarray | None = None,
        sample: Sample | None = None,
    ) -> None:
        super().__init__(Loss.of(DyadSum(model, network, share, sample, batches=batches)))
        self.dtype = dtype
        self.tile_size = tile_size
        self.merge = merge
        self.share = share
        self.family = model.family
        self.effects = effects
        self.sample = self._loss.dyads.sample
        self.device = torch.device("cpu")
        self.rank = 0
        self.ranks = 1
        self._seen: tuple[list[Any], list[Tensor]] = [], []
        self._support: np.ndarray | None = None
        self._cellwise: tuple[Loss, DyadSum] | None = None

    @property
    def loss(self) -> Loss:
        placement = Placement(self.device, self.dtype, self.rank, self.ranks)
        settings = [self.model, self.network, self.share, self.sample, self.merge, self.batches]
        settings += [self.tile_size, self.caches, placement]
        terms = self.model.terms
        numbers = []
        tensors = [] if self.effects is None else [torch.as_tensor(np.array(self.effects, float))]
        if not self.frozen:
            tensors += [each.detach().cpu() for each in (*terms.parameters(), *terms.buffers())]
            values = (each for part in terms.parts.modules() for each in vars(part).values())
            numbers = [each for each in values if isinstance(each, float | int)]
        plain, known = self._seen
        same = plain == settings + numbers and len(known) == len(tensors)
        if not (same and all(map(torch.equal, known, tensors))):
            self._seen = settings + numbers, [each.clone() for each in tensors]
            effects = KnownEffects(None if self.effects is None else tensors[0].numpy())
            self._loss = Loss.of(DyadSum(*settings), effects)  # type: ignore[arg-type]
        return self._loss

    def place(
        self, device: torch.device, dtype: torch.dtype | None = None, rank: int = 0, ranks: int = 1
    ) -> None:
        """Work on ``device``, and on this rank's share of the tiles. Sums are then all-reduced."""
        self.device = device
        self.dtype = dtype or self.dtype
        self.rank = rank
        self.ranks = ranks
        self.model.to(device)

    # What follows shows the tiles as they were released: they hold every dyad, and no pair is listed.

    @property
    def _dyads(self) -> DyadSum:
        loss = self.loss
        if not (loss.dyads.exceptional.size or len(self.network.unobserved)):
            return loss.effects.dyads(loss.ties, self._support)
        if self._cellwise is None or self._cellwise[0] is not loss:
            self._cellwise = loss, replace(loss.dyads, cellwise=True)
        return self._cellwise[1]

    def merged_by(self, support: np.ndarray, others: bool = True) -> Self:
        """The same over groups of nodes that the terms in ``support`` do not tell apart, if that pays."""
        if not self.loss.dyads.regroups:
            return self
        other = copy.copy(self)
        other._support = support
        return other

    @property
    def observed(self) -> Observed:
        return self.loss.ties

    @property
    def tied(self) -> tuple[np.ndarray, Tensor]:
        return self.loss.ties.tied

    @property
    def size(self) -> int:
        return self._dyads.size

    @property
    def stride(self) -> int:
        return stride_of(self._dyads)

    def times(self, tile: Tile) -> float:
        return strided(self._dyads)(tile)

    @property
    def weighted(self) -> Any:
        return self._dyads.profiles

    @property
    def basis(self) -> Any:
        profiles = self._dyads.profiles
        basis = copy.copy(profiles.basis)
        names = ("profile", "merged", "regions", "widths", "single")
        vars(basis).update({name: getattr(profiles, name) for name in names})
        vars(basis).update(first=basis.nodes, counts=profiles.sizes, n_dense=basis.n_layers)
        vars(basis).update(row_of=profiles.profile)
        return basis

    @property
    def tiling(self) -> Any:
        dyads = self._dyads

        def thin(tile: Tile, values: Tensor, weighted: bool = True) -> Tensor:
            return tile.weigh(values.mul_(tile.weight if weighted else 1))

        return SimpleNamespace(
            tiles=dyads.tiles,
            counts=dyads.profiles.counts,
            thin=thin,
            present=lambda tile: tile.weight * tile.present(),
            scratch=lambda tile: dyads.profiles.scratch("logits", self.family.layers, *tile.shape),
            ties=lambda: dyads.tie_cells,
        )

    def tiles(self, batch: int | None = None) -> list[Any]:
        """This rank's tiles: of one minibatch, or of all."""
        return self._dyads.blocks(batch)

    def potentials(self, theta: Any, effects: np.ndarray | None = None, spare: Any = None) -> Predictor:
        """θ spread over the nodes, with the (profiles, sides) ``effects`` or else this likelihood's own."""
        if isinstance(theta, Predictor):
            return theta
        dyads = self._dyads
        by_node = self.effects if effects is None else effects[dyads.profiles.profile]
        return dyads.predictor(theta, KnownEffects(by_node).on(dyads))

    def logits(self, at: Predictor, tiles: Iterable[Tile]) -> Iterator[tuple[Tile, Tensor, Any, Tensor]]:
        """Each tile, with working space that ends in its logits, its dense part, and its reciprocity."""
        for tile, work, layers, reciprocity in self._dyads.logits(at, tiles):
            yield tile, work, None if layers is None else layers.flatten(1), reciprocity

    @torch.inference_mode()
    def sweep(self, theta: Any) -> Iterator[tuple[Tile, Tensor, Tensor | None]]:
        """Each tile, with log Z and the channels' means (valid until the next one), and its dense part."""
        for tile, work, dense, reciprocity in self.logits(self.potentials(theta), self.tiles()):
            yield tile, self.family.means_(work, reciprocity), dense

    def integrate(self, theta: Any, transform: Callable | None, batch: int | None = None) -> np.ndarray:
        """Σ log Z and the expected statistics, (1 + p,); or the same sums of ``transform(means)``."""
        run = partial(self._dyads.sum, self.potentials(theta), batch=batch)
        if transform is None:
            total, sums = run(lambda _, means: [means], LogZ, FirstSums)
        else:
            values = _weighed(transform)
            total, sums = run(lambda tile, means: values(tile, means).tensor_split([1]), Total, FirstSums)
        return torch.cat([total[None], sums]).cpu().numpy()

    def second_moments(
        self, theta: Any, transform: Callable, batch: int | None = None, times: Callable | None = None
    ) -> np.ndarray:
        """Σ_dyads Σ_ab weight_ab · z_a z_bᵀ, for the weights that ``transform`` makes of the means."""
        at = self.potentials(theta)
        values = _weighed(transform)
        sums = self._dyads.sum(at, lambda *given: [values(*given)], SecondMoments, batch=batch, times=times)
        return sums[0].cpu().numpy()

    @torch.inference_mode()
    def summed(self, lane: Callable[[Iterable[Tile]], Tensor], batch: int | None = None) -> np.ndarray:
        """The sum of ``lane(tiles)`` over the ranks."""
        return self.gathered(lane(iter(self.tiles(batch))))

    def unless_overflow(self, lane: Callable[..., Tensor], batch: int | None) -> np.ndarray:
        """``summed``, and again with ``guarded=True`` if that has overflowed."""
        total = self.summed(partial(lane, guarded=False), batch)
        if np.isfinite(total).all():
            return total
        return self.summed(partial(lane, guarded=True), batch)

    def gathered(self, sums: Tensor) -> np.ndarray:
        """``sums`` added over the ranks, on the host."""
        return self._dyads.gathered(sums).cpu().numpy()


def _weighed(transform: Callable[[Tensor], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """A user's transform need not be 0 where the means are."""
    return lambda tile, means: transform(means) * (tile.present() != 0)
