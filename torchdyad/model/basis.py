"""Node features arranged so that a block of dyads costs one matrix product.

A dyad's loading S is linear in its *basis* φ = (dense, products, x_i, x_j):

- ``dense``: the similarities that have no low-rank form, then c_ij and c_ji of each covariate;
- ``products``: v_if · v_jf for each column f of the low-rank factors;
- ``x``: a node's own row (1, v, g).

Sums over dyads are taken in the basis, where all but the dense part are sums over nodes.
"""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.model.model import DyadModel
from torchdyad.network.graph import Graph
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.similarity import Factors, Similarity


class Basis:
    """The features of a network's *profiles*: classes of nodes that no term tells apart.

    Args:
        merge: Whether equal nodes share a profile. Otherwise each node is its own.
        order: The order of unmerged nodes. By default, the one that makes products narrowest.
        marks: (n, k) further numbers in which nodes must agree to be merged.

    Attributes:
        profile: (n,) each node's profile.
        first: (profiles,) a node of each profile.
        counts: (profiles,) how many nodes each has.
        single: (profiles,) whether that is one.
        widths: (profiles,) how many leading factor columns hold all of a profile's non-zeros.
        together: (2, k), on the host: the factor columns f ≥ g that some node has both of, by rising f.
        x: (profiles, M).
        to_loading: (B, q), so that S = φ @ to_loading.
        design: (channels, B, p), so that a channel's logit is φ @ design @ θ.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: DyadModel,
        network: Graph,
        device: torch.device,
        merge: bool,
        order: np.ndarray | None = None,
        marks: np.ndarray | None = None,
    ) -> None:
        self.model, self.network, self.device = model.to(device), network, device
        self.terms = terms = model.terms
        inputs = terms.inputs(network.nodes)
        traits = [values.numpy() for values in inputs.values()] + ([] if marks is None else [marks])
        profile = _profiles(traits, network) if merge and not terms.covariates else np.arange(network.n_nodes)
        _, first, counts = np.unique(profile, return_index=True, return_counts=True)

        factors: dict[int, Factors] = {}
        for slot, (feature, module) in enumerate(terms.similarities):
            if type(module).factors is not Similarity.factors and not is_learned(module):
                on_host = module if device.type == "cpu" else copy.deepcopy(module).cpu()
                if found := on_host.factors(on_host.encode(inputs[feature][first])):
                    factors[slot] = found
        v = torch.cat([torch.empty(len(first), 0, dtype=torch.float64), *(f.v for f in factors.values())], 1)

        # With common columns first and profiles sorted by their rarest, most tiles need few columns.
        # Profiles of several nodes go last, so that most tiles' rows need no weights.
        present = (v != 0).numpy()
        by_frequency = np.argsort(-present.sum(0), kind="stable")
        widths = (present[:, by_frequency] * np.arange(1, v.shape[1] + 1)).max(axis=1, initial=0)
        order = np.lexsort((-widths, counts > 1)) if order is None else order
        self.profile = np.argsort(order)[profile]
        self.first, self.widths, self.single = first[order], widths[order], counts[order] == 1
        self.merged = len(first) < network.n_nodes
        self.counts = torch.from_numpy(counts[order]).to(device, torch.float64)
        self._inputs = {feature: values[self.first].to(device) for feature, values in inputs.items()}
        common = torch.from_numpy(present[:, by_frequency]).float()
        self.together = (common.T @ common).tril().nonzero().T
        self._v = v[order][:, by_frequency].to(device)

        self.dense_slots = [slot for slot in range(len(terms.similarities)) if slot not in factors]
        self.n_dense, self.n_factors = len(self.dense_slots) + 2 * len(terms.covariates), v.shape[1]
        self.n_own = 1 + self.n_factors + len(terms.effects)
        ends = np.cumsum([0, self.n_dense, self.n_factors, self.n_own, self.n_own]).tolist()
        self.dense, self.products, self.row, self.column = map(slice, ends, ends[1:])
        self.size = ends[-1]
        self.to_loading = self._to_loading(factors, np.argsort(by_frequency)).to(device)
        self.design = self.to_loading @ model.channels()
        self.encode()

    def encode(self) -> None:
        """Run each node through the terms' modules, once. Call it again when their weights change."""
        dense = (self.terms.similarities[slot] for slot in self.dense_slots)
        self.encoded = [(module, module.encode(self._inputs[feature])) for feature, module in dense]
        g = [module(self._inputs[feature]).double()[:, None] for feature, module in self.terms.effects]
        self.x = torch.cat([torch.ones_like(self.counts)[:, None], self._v, *g], 1)

    def _to_loading(self, factors: dict[int, Factors], position: np.ndarray) -> Tensor:
        matrix = np.zeros((self.size, self.model.A.shape[1]))
        row, column = self.row.start, self.column.start
        matrix[row, :2] = 1, 2
        covariates = 2 + len(self.terms.similarities) + np.arange(2 * len(self.terms.covariates))
        matrix[np.arange(self.n_dense), [*(2 + slot for slot in self.dense_slots), *covariates]] = 1
        done = 0
        for slot, form in factors.items():
            columns = position[done : done + form.v.shape[1]]
            done += len(columns)
            matrix[row, 2 + slot] = form.constant
            matrix[self.products.start + columns, 2 + slot] = form.pair
            matrix[row + 1 + columns, 2 + slot] = matrix[column + 1 + columns, 2 + slot] = form.node
        g = np.arange(len(self.terms.effects))
        matrix[row + 1 + self.n_factors + g, matrix.shape[1] - 2 * len(g) + g] = 1
        matrix[column + 1 + self.n_factors + g, matrix.shape[1] - len(g) + g] = 1
        return torch.from_numpy(matrix)

    def of_pairs(self, pairs: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """φ for a list of (m, 2) node positions, in pieces of bounded size: (which rows, their (k, B) φ)."""
        step = max(64, 2**19 // self.size)
        for start in range(0, len(pairs), step):
            piece = pairs[start : start + step]
            i, j = torch.from_numpy(self.profile[piece.T]).to(self.device)
            dense = [
                module.paired(z.index_select(0, i), z.index_select(0, j)).double()
                for module, z in self.encoded
            ]
            for ends in (piece.T, piece.T[::-1]):
                dense += [
                    self.x.new_tensor(self.network.dyadic[name][tuple(ends)])
                    for name in self.terms.covariates
                ]
            x_i, x_j = self.x.index_select(0, i), self.x.index_select(0, j)
            v = slice(1, 1 + self.n_factors)
            yield (
                slice(start, start + step),
                torch.cat([*(w[:, None] for w in dense), x_i[:, v] * x_j[:, v], x_i, x_j], 1),
            )


def _profiles(traits: list[np.ndarray], network: Graph) -> np.ndarray:
    """A number for each node, equal for equal nodes. One with an unobserved dyad stays on its own."""
    alone = np.full((network.n_nodes, 1), -1.0)
    touched = np.unique(network.unobserved)
    alone[touched, 0] = touched
    rows = np.concatenate([alone, *traits], axis=1)
    return pd.factorize(np.array([row.tobytes() for row in rows], dtype=object))[0]
