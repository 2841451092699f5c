"""The sums by node that random effects need, each one pass over the tiles.

Inside a tile, effects act on the channels t and d. Results are by side: ties sent, then ties received. They
are for one node of each profile.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdyad.model.potentials import Potentials
from torchdyad.model.sums import FirstSums, NodeSums
from torchdyad.model.sweep import Sweep
from torchdyad.model.tiles import Tile

# The means of tiles are kept from one pass to the next at the same point until they fill this much.
KEPT_BYTES = 2**28
# Where each entry of the 2 × 2 covariance of t and d stands in ``Family.pairs``.
_ENTRY = np.array([[0, 1], [1, 2]])


class NodePasses:
    """Passes over the tiles of ``sweep``, as they are placed now."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.family, self.tiling = sweep, sweep.family, sweep.tiling
        self.sides, self.channels = self.family.sides, len(sweep.basis.design)
        self.to_sides = self.family.tie_probabilities(torch.eye(self.sides, dtype=torch.float64)).numpy()
        self.entry = _ENTRY[: self.sides, : self.sides]
        # Seen from its column node, a dyad's d has the other sign.
        self.signs = np.array([1.0, -1.0])[: self.sides]
        sizes = np.cumsum([tile.shape[0] * tile.shape[1] for tile in self.tiling.tiles])
        room = sizes * self.channels * self.tiling.dtype.itemsize <= KEPT_BYTES * sweep.ranks
        # A small share would spare little time, in a fit that needs the memory.
        self._keepable = set(self.tiling.tiles[: room.sum()]) if room.mean() > 0.25 else set()
        self._kept: dict[Tile, tuple[Potentials, Tensor]] = {}

    def moments(self, at: Potentials, batch: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        """Σ log Z, the expected degrees (P, sides), and their covariances H_i (P, sides, sides)."""
        tiling, sides, n_pairs = self.tiling, self.sides, self.entry.max() + 1

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = tiling.basis.x.new_zeros(2, 1 + sides + n_pairs, len(tiling.counts))
            for tile, work, _, reciprocity in self.sweep.logits(at, tiles):
                values = self.family.values_(work, reciprocity, guarded)
                means = self._keep(tile, at, values[1:])
                spreads = tiling.scratch(tile, n_pairs, "variances")
                self.family.variances_(means, spreads)
                for part, weights in (
                    (slice(1 + sides), values[: 1 + sides]),
                    (slice(1 + sides, None), spreads),
                ):
                    tiling.thin(tile, weights)
                    sums[0, part, tile.rows] += weights @ tiling.counts[tile.columns]
                    sums[1, part, tile.columns] += torch.matmul(tiling.counts[None, tile.rows], weights)[:, 0]
            return sums

        rows, columns = self.sweep.unless_overflow(lane, batch).transpose(0, 2, 1)
        expected = rows[:, 1 : 1 + sides] + columns[:, 1 : 1 + sides] * self.signs
        entry = 1 + sides + self.entry
        blocks = rows[:, entry] + columns[:, entry] * np.outer(self.signs, self.signs)
        log_z = float(rows[:, 0] @ self.sweep.basis.counts.cpu().numpy())
        return log_z, expected @ self.to_sides, sandwich(self.to_sides, blocks)

    def tilted(self, at: Potentials, variances: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ log Z + ½ Σ tr(V_i H_i) in θ (p,), and in a node's effects (P, sides)."""
        tiling = self.tiling
        spreads = self.family.spreads(self._tensor(sandwich(self.to_sides, variances)))

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = FirstSums(self.sweep.weighted)
            for tile, means in self._means(at, tiles, guarded):
                work = tiling.scratch(tile, 5, "tilt")[: spreads.shape[1]]
                torch.add(spreads[0, :, tile.rows, None], spreads[1, :, None, tile.columns], out=work)
                sums.add(tile, tiling.thin(tile, self.family.tilt_(means, work)), tiling.dense(tile))
            return torch.cat([sums.total()[1:], sums.rows[: self.sides].flatten(), sums.columns.flatten()])

        total = self.sweep.unless_overflow(lane, batch)
        size = len(self.sweep.model.terms)
        rows, columns = total[size:].reshape(2, self.sides, -1)
        return total[:size], (rows.T + columns.T * self.signs) @ self.to_sides

    def cross(self, at: Potentials, batch: int) -> np.ndarray:
        """(P, sides, p): the information between a node's effects and θ."""
        basis, tiling, varying = self.sweep.basis, self.tiling, 2 in self.sweep.basis.paired

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = [NodeSums(self.sweep.weighted) for _ in range(self.entry.max() + 1 + 2 * varying)]
            # Where the channel m multiplies a constant, plain sums do for it.
            mutual = basis.x.new_zeros(2, self.sides, len(basis.x))
            for tile, means in self._means(at, tiles, guarded):
                weights, dense = tiling.thin(tile, self.family.covariances(means)), tiling.dense(tile)
                for each, weight in zip(sums, weights, strict=False):
                    each.add(tile, weight, dense)
                if tiling.directed:
                    mutual[0, :, tile.rows] += weights[3:5] @ tiling.counts[tile.columns]
                    mutual[1, :, tile.columns] += tiling.counts[tile.rows] @ weights[3:5]
            found = basis.x.new_zeros(len(basis.x), self.sides, len(basis.terms))
            for own, sign in enumerate(self.signs):
                for k, design in zip([*self.entry[own], *[3 + own] * varying], basis.design, strict=False):
                    sums[k].carry(0, design, found[:, own])
                    sums[k].carry(1, design, found[:, own], sign)
                if tiling.directed and not varying:
                    found[:, own].addr_(
                        mutual[0, own] + sign * mutual[1, own], basis.design[2, basis.row.start]
                    )
            return found

        return self.to_sides @ self.sweep.unless_overflow(lane, batch)

    def between(self, at: Potentials, effects: np.ndarray, batch: int | None = None) -> np.ndarray:
        """The information between different nodes' effects, times (P, sides, k) ``effects``."""
        tiling = self.tiling
        counts = self.sweep.basis.counts.cpu().numpy()[:, None, None]
        of_rows = self._tensor((self.to_sides @ effects * counts).transpose(1, 0, 2))

        def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
            sums = torch.zeros_like(of_rows, dtype=torch.float64)
            for tile, means in self._means(at, tiles, guarded):
                weights = tiling.scratch(tile, self.entry.max() + 1, "variances")
                tiling.thin(tile, self.family.variances_(means, weights))
                for (own, other), k in np.ndenumerate(self.entry):
                    sums[own, tile.rows].add_(
                        weights[k] @ of_rows[other, tile.columns], alpha=self.signs[other]
                    )
                    sums[own, tile.columns].add_(
                        weights[k].T @ of_rows[other, tile.rows], alpha=self.signs[own]
                    )
            return sums

        return self.to_sides @ self.sweep.unless_overflow(lane, batch).transpose(1, 0, 2)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.tiling.device, self.tiling.dtype)

    def _keep(self, tile: Tile, at: Potentials, means: Tensor) -> Tensor:
        if tile in self._keepable:
            kept = self._kept[tile][1].copy_(means) if tile in self._kept else means.clone()
            self._kept[tile] = at, kept
        return means

    def _means(self, at: Potentials, tiles: Iterable[Tile], guarded: bool) -> Iterator[tuple[Tile, Tensor]]:
        """Each tile with the channels' means, which must not be changed."""
        for tile in tiles:
            kept = self._kept.get(tile)
            if kept and kept[0] is at:
                yield tile, kept[1]
            else:
                ((_, work, _, reciprocity),) = self.sweep.logits(at, [tile])
                yield tile, self.family.values_(work, reciprocity, guarded, logged=False)[1:]


class TwoModePasses(NodePasses):
    """In two modes a node has one of the two sides: it sends or it receives. The other has no information."""

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        self.own = np.eye(2)[np.asarray(sweep.network.second, int)[sweep.basis.first]][:, :, None]

    def moments(self, at: Potentials, batch: int | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        log_z, expected, blocks = super().moments(at, batch)
        return log_z, expected * self.own[:, :, 0], blocks * self.own * self.own.transpose(0, 2, 1)

    def tilted(self, at: Potentials, variances: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
        statistics, degrees = super().tilted(at, self.own.transpose(0, 2, 1) @ variances @ self.own, batch)
        return statistics, degrees * self.own[:, :, 0]

    def cross(self, at: Potentials, batch: int) -> np.ndarray:
        return super().cross(at, batch) * self.own

    def between(self, at: Potentials, effects: np.ndarray, batch: int | None = None) -> np.ndarray:
        return super().between(at, (effects * self.own).sum(1, keepdims=True), batch) * self.own


def sandwich(outer: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """outerᵀ · block · outer for each of (P, s, s) ``blocks``, as one product."""
    return (blocks.reshape(len(blocks), -1) @ np.kron(outer, outer)).reshape(blocks.shape)


def inverted(root: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse (P, s, s) and the log-determinant (P,) of I + Λᵀ H_i Λ, with s = 1 or 2."""
    m = sandwich(root, blocks) + np.eye(len(root))
    if len(root) == 1:
        return 1 / m, np.log(m[:, 0, 0])
    determinant = np.maximum(m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] ** 2, 1)
    return m[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[:, None, None], np.log(determinant)
