"""What the likelihood needs of the ties: a few counts, and the statistics s(x)."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.model.basis import Basis
from torchdyad.model.family import Family
from torchdyad.model.share import Share
from torchdyad.terms import Terms


class Observed:
    """The ties in one share of a network's dyads."""

    def __init__(self, network: Graph, family: Family, share: Share) -> None:
        self.network, self.family, self.share = network, family, share

    @cached_property
    def tied(self) -> tuple[np.ndarray, Tensor]:
        """The (m, 2) dyads that hold a tie, and their (m, channels) outcomes, on the host."""
        pairs, ties = self.network.tied_dyads
        if not self.share.whole:
            inside = self.share.holds(*self.share.keys(self.network.labels)[pairs.T.copy()]).numpy()
            pairs, ties = pairs[inside], ties[inside]
        return pairs, self.family.channels(torch.from_numpy(ties))

    @cached_property
    def n_edges(self) -> int:
        return int(self.tied[1][:, 0].sum())

    @cached_property
    def n_mutual(self) -> int:
        return self.n_edges - len(self.tied[0])

    @cached_property
    def degrees(self) -> np.ndarray:
        """(n, sides): the ties that each node sends and, if directed or of two modes, receives."""
        (first, second), n = self.tied[0].T, self.network.n_nodes
        if self.network.two_mode:
            return np.stack([np.bincount(ends, minlength=n) for ends in (first, second)], 1).astype(float)
        ties = self.family.tie_probabilities(self.tied[1].T).numpy()
        return np.stack(
            [
                np.bincount(first, own, n) + np.bincount(second, other, n)
                for own, other in zip(ties, ties[::-1], strict=True)
            ],
            1,
        )

    @torch.inference_mode()
    def sums(self, basis: Basis) -> Tensor:
        """(channels, B): Σ channel · φ over the tied dyads. ``basis.design`` carries it over to s(x)."""
        pairs, channels = self.tied[0], self.tied[1].to(basis.device)
        sums = basis.x.new_zeros(channels.shape[1], basis.size)
        for rows, phi in basis.of_pairs(pairs):
            sums += channels[rows].T @ phi
        return sums

    def null(self, terms: Terms, n_dyads: int) -> np.ndarray:
        """The MLE with edges and reciprocity alone, kept finite by half a dyad where a count is zero."""
        theta, names = np.zeros(len(terms)), terms.names
        if "reciprocity" in names:
            counts = [n_dyads - len(self.tied[0]), (self.n_edges - 2 * self.n_mutual) / 2, self.n_mutual]
            empty, one_way, both = np.log(np.maximum(counts, 0.5))
            reciprocity, edges = both + empty - 2 * one_way, one_way - empty
            theta[names.index("reciprocity")] = reciprocity
        else:
            absent = n_dyads * self.family.sides - self.n_edges
            edges = np.log(max(self.n_edges, 0.5) / max(absent, 0.5))
        return np.where(terms.offsets, terms.fixed, np.where(np.array(names) == "edges", edges, theta))
