"""Which dyads a pass visits: all, those within blocks or across two modes, or a sample of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdyad.data.graph import Graph

# A feature is rare if a sample would show fewer pairs that both have it.
_RARE_PAIRS = 1000
# A hub has this many times the mean number of ties.
_HUB = 8
FEW_PAIRS = 25
"""A sample hardly sees a feature that fewer of its pairs have."""


@dataclass(frozen=True)
class Sample:
    """About ``partners`` other nodes for each node, drawn by ``seed``.

    Attributes:
        balanced: Whether all groups of nodes are to have about as many ties, which node effects need. If
            the effects of a group rise and those of its partners fall, no sampled dyad changes. So any
            difference in their ties would pass for a large difference in their effects.
    """

    partners: int
    seed: int = 0
    balanced: bool = False

    def thins(self, network: Graph) -> bool:
        """Whether it leaves out any dyad. With nearly as many partners as nodes it does not."""
        return bool(network.partners.max() > 2 * self.partners)


class Region(NamedTuple):
    """The dyads between two runs of nodes, or within one if the two are the same.

    Attributes:
        weight: How many dyads each stands for.
        masked: Whether it spans several blocks, so that only some of its pairs are dyads.
        typical: Whether it is one of many random ones that are alike, so that a few can stand for all.
    """

    rows: slice
    columns: slice
    weight: float = 1.0
    masked: bool = False
    typical: bool = False

    @property
    def size(self) -> int:
        rows = self.rows
        columns = self.columns
        return (rows.stop - rows.start) * (columns.stop - columns.start) // (1 + (rows == columns))


class Plan:
    """Nodes sorted into groups, and regions as runs of those groups.

    Args:
        rare: (n,) in a sample, the nodes among which all dyads are taken, as their features would be missed.
        absent: (n,) nodes that belong to no region.
        pack: Small blocks share a region up to this many nodes.
    """

    def __init__(
        self, network: Graph, sample: Sample | None, rare: np.ndarray | None, absent: np.ndarray, pack: int
    ) -> None:
        self.groups = np.full(network.n_nodes, -1)
        self._count = 0
        self._runs: list[Region] = []
        self._rare = np.zeros(network.n_nodes, bool) if rare is None else rare
        self._loads = None
        if sample and sample.balanced:
            self._loads = _loads(network)
            ties = self._loads[:, 0]
            # No other node could balance a hub.
            self._rare = self._rare | (ties > max(sample.partners, _HUB * ties.mean()))
        second = network.second
        order = np.arange(network.n_nodes)
        if sample:
            # The draw depends on the ids, and not on their order in the table.
            order = np.argsort(network.labels.to_numpy(str))[
                np.random.default_rng(sample.seed).permutation(len(order))
            ]
        order = order[~absent[order]]
        order = order[np.argsort(network.block_codes[order], kind="stable")]
        packs: list[list[np.ndarray]] = []
        room = 0
        for block in np.split(order, np.cumsum(np.bincount(network.block_codes[order]))[:-1]):
            if len(block) > room or not packs:
                packs.append([])
                room = pack
            packs[-1].append(block)
            room -= len(block)
        for blocks in packs:
            nodes = np.concatenate(blocks)
            sides = [nodes] if second is None else [nodes[~second[nodes]], nodes[second[nodes]]]
            if sample is None or len(blocks) > 1:
                parts = 0.0
            else:
                parts = min(map(len, sides)) / sample.partners / (3 - len(sides))
            if parts <= 1:
                runs = [self._add([side])[0] for side in sides]
                self._runs.append(Region(runs[0], runs[-1], masked=len(blocks) > 1))
            else:
                self._sample(sides, max(round(parts), len(sides)))

    def _add(self, groups: list[np.ndarray]) -> list[slice]:
        for k, nodes in enumerate(groups):
            self.groups[nodes] = self._count + k
        self._count += len(groups)
        return [slice(k, k + 1) for k in range(self._count - len(groups), self._count)]

    def _split(self, nodes: np.ndarray, parts: int) -> list[np.ndarray]:
        if self._loads is None:
            return np.array_split(nodes, parts)
        groups = _dealt(self._loads[nodes], parts)
        return np.split(nodes[np.argsort(groups)], np.cumsum(np.bincount(groups, minlength=parts))[:-1])

    def _sample(self, sides: list[np.ndarray], parts: int) -> None:
        """Each group meets one other, so all nodes have as many partners and nodal terms little noise."""
        common_parts = 2 * parts if len(sides) == 1 else parts
        strata = []
        for side in sides:
            is_rare = self._rare[side]
            rare_runs = self._add(self._split(side[is_rare], parts))
            common_runs = self._add(self._split(side[~is_rare], common_parts))
            strata.append((rare_runs, common_runs))
        rare, common = strata[0]
        other_rare, other_common = strata[-1]
        self._runs.append(
            Region(slice(rare[0].start, rare[-1].stop), slice(other_rare[0].start, other_rare[-1].stop))
        )
        if len(sides) == 1:
            both = [slice(a.start, b.stop) for a, b in zip(common[::2], common[1::2], strict=True)]
            self._match(common[::2], common[1::2], typical=True, within=True)
            self._match(rare, both)
        else:
            self._match(common, other_common, typical=True)
            self._match(rare, other_common)
            self._match(common, other_rare)

    def _match(
        self, first: list[slice], second: list[slice], typical: bool = False, within: bool = False
    ) -> None:
        sizes = np.bincount(self.groups + 1, minlength=self._count + 1)[1:]
        a, b = (np.array([sizes[run].sum() for run in runs]) for runs in (first, second))
        dyads = (a.sum() + b.sum()) * (a.sum() + b.sum() - 1) / 2 if within else a.sum() * b.sum()
        self._runs += [
            Region(*runs, float(dyads / max(a @ b, 1)), typical=typical)
            for runs in zip(first, second, strict=True)
        ]

    def weights(self, pairs: np.ndarray) -> np.ndarray:
        """(m,) the weight that the regions give each of (m, 2) dyads: 0 if they do not visit it."""
        ends = self.groups[np.concatenate([pairs, pairs[:, ::-1]])]
        weights = np.zeros(2 * len(pairs))
        order = np.argsort(ends[:, 0])
        rows, columns = ends[order].T.copy()
        for run in self._runs:
            span = slice(*np.searchsorted(rows, [run.rows.start, run.rows.stop]))
            inside = (columns[span] >= run.columns.start) & (columns[span] < run.columns.stop)
            weights[order[span][inside]] = run.weight
        return weights.reshape(2, -1).max(0)

    def regions(self, groups: np.ndarray) -> list[Region]:
        """The regions as runs of profiles, whose rising ``groups`` these are."""
        starts = np.searchsorted(groups, np.arange(self._count + 1)).tolist()
        regions = (
            run._replace(
                rows=slice(starts[run.rows.start], starts[run.rows.stop]),
                columns=slice(starts[run.columns.start], starts[run.columns.stop]),
            )
            for run in self._runs
        )
        return [
            each
            for each in regions
            if each.rows.start < each.rows.stop and each.columns.start < each.columns.stop
        ]


def _loads(network: Graph) -> np.ndarray:
    """(n, 2) each node's ties, and how many more it sends than it receives."""
    adjacency = network.adjacency()
    sent = adjacency.sum(1).astype(float)
    received = adjacency.sum(0)
    return np.column_stack([sent + received, sent - received])


def _dealt(loads: np.ndarray, parts: int) -> np.ndarray:
    """(n,) a group for each node, so that the groups have about equal sizes and sums of the (n, 2) loads.

    The nodes are dealt like cards, the busiest first. In each round the largest load goes to the group
    with the least so far, in the column where that matters more.
    """
    groups = np.zeros(len(loads), int)
    sums = np.zeros((parts, 2))
    order = np.argsort(-loads[:, 0], kind="stable")
    for start in range(0, len(order), parts):
        hand = order[start : start + parts]
        column = np.argmax(loads[hand].std(0) * sums.std(0))
        hand = hand[np.argsort(-loads[hand, column], kind="stable")]
        takers = np.argsort(sums[:, column], kind="stable")[: len(hand)]
        groups[hand] = takers
        sums[takers] += loads[hand]
    return groups


def rare_nodes(present: np.ndarray, network: Graph, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The nodes with the rarest features, as far as they can be taken whole; and what stays unseen."""
    rare = np.zeros(len(present), bool)
    holders = present.sum(0)
    weight = network.partners.max() / sample.partners
    for column in np.argsort(holders, kind="stable"):
        more = rare | present[:, column]
        if (
            holders[column] ** 2 / 2 > _RARE_PAIRS * weight
            or more.sum() ** 2 > len(present) * sample.partners / 2
        ):
            break
        rare = more
    return rare, (holders**2 / 2 < FEW_PAIRS * weight) & present[~rare].any(0)
