"""What the loss needs of the ties: a few counts, and the statistics s(x)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.graph import PREVIOUS
from torchdyad.data.panel import SIGNS
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.profiles import combined


@dataclass(frozen=True, eq=False)
class Observed:
    """The ties among some ``dyads``."""

    dyads: DyadSum

    def __getstate__(self) -> dict[str, DyadSum]:
        return {"dyads": self.dyads}

    @cached_property
    def tied(self) -> tuple[np.ndarray, Tensor]:
        """The (m, 2) dyads that hold a tie, and their (m, channels) outcomes, on the host."""
        network = self.dyads.network
        partition = self.dyads.partition
        pairs, ties = network.tied_dyads
        inside = slice(None) if partition.whole else partition.contains(network, pairs)
        return pairs[inside], self.dyads.family.channels(
            torch.from_numpy(ties[inside] / (self.dyads.model.terms.dispersion or 1))
        )

    @cached_property
    def n_edges(self) -> int:
        """For counts, their sum in units of φ."""
        return math.ceil(self.tied[1][:, 0].sum())

    @property
    def n_mutual(self) -> int:
        return self.n_edges - len(self.tied[0])

    @property
    def n_possible(self) -> int:
        """How many ties the dyads could hold."""
        return self.dyads.n_dyads * self.dyads.family.sides

    @cached_property
    def degrees(self) -> np.ndarray:
        """(sides, n): the ties that each node sends and, if directed or of two modes, receives."""
        (first, second) = self.dyads.network.person[self.tied[0]].T
        n = self.dyads.network.persons.n_nodes
        if self.dyads.network.two_mode:
            return np.stack([np.bincount(ends, self.tied[1][:, 0].numpy(), n) for ends in (first, second)])
        ties = self.dyads.family.tie_probabilities(self.tied[1].T).numpy()
        ways = zip(ties, ties[::-1], strict=True)
        return np.stack([np.bincount(first, own, n) + np.bincount(second, other, n) for own, other in ways])

    @cached_property
    def placed_degrees(self) -> Tensor:
        """The same on the device."""
        return torch.from_numpy(self.degrees).to(self.dyads.placement.device, torch.float64)

    @cached_property
    def marks(self) -> np.ndarray:
        """(n,) equal for nodes that, if their features are equal, the ties do not tell apart."""
        if actors := self.dyads.network.actors:
            return np.arange(actors.n_nodes)
        alone = np.zeros(self.dyads.network.n_nodes, int)
        listed = self.dyads.exceptional.nodes
        alone[listed] = 1 + np.arange(len(listed))
        return combined(alone, *(pd.factorize(each)[0] for each in self.degrees))

    @cached_property
    @torch.inference_mode()
    def sums(self) -> Tensor:
        """(channels, B): Σ channel · φ over the tied dyads."""
        basis = self.dyads.basis
        channels = self.tied[1].to(basis.device)
        sums = basis.x.new_zeros(channels.shape[1], basis.size)
        for piece, phi in basis.of_pairs(self.tied[0]):
            sums += channels[piece].T @ phi
        basis.require_finite(sums[0])
        return sums

    @cached_property
    @torch.inference_mode()
    def statistics(self) -> np.ndarray:
        """(p,) s(x)."""
        statistics = self.dyads.basis.by_term(self.sums)
        # Averaged over ranks so that all hold the same bits, and so take the same decisions.
        return self.dyads.gathered(statistics / self.dyads.placement.ranks).cpu().numpy()

    @cached_property
    def offset(self) -> float:
        """What the ties that must exist add to θᵀs(x), as they do to log Z."""
        return float((self.sums * self.dyads.basis.offset).sum())

    @cached_property
    def null(self) -> np.ndarray:
        """The MLE with edges and reciprocity alone. `edges` makes up for the offsets' mean at the ties."""
        terms = self.dyads.model.terms
        if self.dyads.network.separated:
            return np.where(terms.offsets, terms.fixed, self._rates())
        mutual = self.n_mutual if "reciprocity" in terms.names else None
        by_name = self.dyads.family.null(self.dyads.n_dyads, float(self.tied[1][:, 0].sum()), mutual)
        by_name["edges"] += math.log(terms.dispersion or 1)
        if terms.fixed.any():
            one_way = self.statistics * [not term.mutual for term in terms.entries]
            by_name["edges"] -= terms.fixed @ one_way / max(self.n_edges, 1)
        return np.where(terms.offsets, terms.fixed, [by_name.get(name, 0.0) for name in terms.names])

    def _rates(self) -> np.ndarray:
        """(p,) the log-odds of making and of keeping a tie, for the terms `edges` of those two parts."""
        network = self.dyads.network
        old = network.dyadic[PREVIOUS].count_nonzero() / 2 / (2 - network.directed)
        lasting = network.closed[network.ties[:, 0]].sum()
        made, kept, lost = np.array([network.n_edges - lasting - old, lasting, old - lasting]) + 0.5
        absent = max(network.n_dyads * self.dyads.family.sides - made - kept - lost, 0.5)
        rates = np.log([made / absent, kept / lost])
        return np.array(
            [rates @ SIGNS[term.part] * (term.role == "edges") for term in self.dyads.model.terms.entries]
        )
