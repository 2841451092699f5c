"""The dyad model as a module to train."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.changes import entries
from torchdyad.data.counts import as_counts
from torchdyad.data.graph import Graph, pair_keys, with_positions
from torchdyad.data.panel import separated, steps_of
from torchdyad.engine.autograd import pair_log_prob, total_log_prob, unencoded_basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.messages import InputError, announce, listing, note
from torchdyad.terms import Terms


class DyadModel(Expansion):
    """The dyad model. It holds ``theta``, the ``terms`` with their encoders, and the fixed matrices ``A``.

    Example:
        >>> terms, network = build_terms(network)
        >>> model = DyadModel(terms)
        >>> (-model.log_prob(network)).backward()
    """

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._effects: pd.DataFrame | None = None
        self._positions: pd.DataFrame | None = None

    def give_effects(
        self, labels: pd.Index, effects: np.ndarray | None, positions: np.ndarray | None = None
    ) -> None:
        """Let ``log_prob`` add these (n, sides) node effects and (n, d) positions. Other nodes have none."""
        self._effects, self._positions = (
            None if each is None else pd.DataFrame(each, labels) for each in (effects, positions)
        )

    def log_prob(self, network: Graph, pairs: Any = None, *, positions: Tensor | None = None) -> Tensor:
        """The log-likelihood L as a scalar, differentiable in θ and in every encoder, in bounded memory.

        Where ties depend on each other, each dyad is taken given all others, so the sum is a log
        pseudo-likelihood. An encoder that sees the ties is given those outside the dyads that are asked for.

        Args:
            pairs: m (source, target) ids, for the (m,) log-probabilities of those dyads' outcomes.
            positions: The same as (..., 2) rows of ``network.nodes``, as ``DyadBatches`` gives them.
        """
        if self.family.binary and network.values is not None:
            network = replace(network, values=None)
        if not self.family.binary:
            network = as_counts(network)
        if self._positions is not None and network.persons.latent is None:
            network = with_positions(
                network, self._positions.reindex(network.persons.labels, fill_value=0).to_numpy()
            )
        if network.directed != self.terms.directed:
            raise InputError("The model and the network must both be directed, or both not.")
        if network.panel:
            if pairs is not None or positions is not None:
                raise InputError(
                    "With waves a pair has an outcome in each. Use the network of `build_terms`."
                )
            network = separated(steps_of(network)) if self.terms.entries[0].part else steps_of(network)
        labels = network.persons.labels
        effects = None if self._effects is None else self._effects.reindex(labels, fill_value=0).to_numpy()
        # An offset keeps its coefficient, whatever an optimizer does.
        offsets = torch.as_tensor(self.terms.offsets, device=self.theta.device)
        theta = torch.where(offsets, self.theta.new_tensor(self.terms.fixed), self.theta)
        if positions is not None:
            listed = positions.cpu().numpy().reshape(-1, 2)
            return self._of_pairs(network, theta, effects, listed).view(positions.shape[:-1])
        if pairs is not None:
            return self._of_pairs(network, theta, effects, network.pair_positions(pairs))
        if names := self.terms.seeing_ties:
            raise InputError(
                f"{listing(names)} is never given a tie that it scores, so it cannot score all dyads at "
                "once. Give `pairs` or `positions`, as DyadBatches does."
            )
        if self.terms.couples():
            text = "Ties depend on each other, so log_prob is a log pseudo-likelihood."
            announce([note("pseudo_log_prob", text)])
        return total_log_prob(self, network, theta, effects)

    def _of_pairs(
        self, network: Graph, theta: Tensor, effects: np.ndarray | None, pairs: np.ndarray
    ) -> Tensor:
        """(m,): the log-probability of what these (m, 2) dyads hold; 0 for one that is unobserved."""
        pairs = np.sort(pairs, 1)
        adjacency = network.adjacency()
        outcomes = np.stack([entries(adjacency, pairs), entries(adjacency, pairs[:, ::-1])], 1)
        messages = network.ties_outside(pairs) if self.terms.seeing_ties else None
        basis = unencoded_basis(self, network)
        values = pair_log_prob(basis, effects, pairs, outcomes[:, : self.family.sides], messages)(theta)
        n = network.n_nodes
        return values * theta.new_tensor(~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n)))
