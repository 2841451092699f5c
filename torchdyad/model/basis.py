"""Node features arranged so that a block of dyads costs one matrix product.

A dyad's loading S is linear in its *basis* φ = (dense, products, crossed, x_i, x_j):

- ``dense``: the similarities that have no low-rank form, c_ij and c_ji of each covariate, and such products;
- ``products``: v_if · v_jf for each column f of the low-rank factors;
- ``crossed``: y_ia · y_jb for the cells (a, b) that mixing and low-rank products of terms need;
- ``x``: a node's own row (1, v, g).

Sums over dyads are taken in the basis, where all but the dense part are sums over nodes.
"""

import copy
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.model.expansion import Expansion, Places
from torchdyad.model.products import Crossed, Values, form_of
from torchdyad.model.regions import Plan, Sample
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.similarity import Factors, Similarity
from torchdyad.terms.terms import ENDS, Term

# With more pairs of columns of y than this, the information is cheaper with products computed for each dyad.
_MOST_CROSSED_PAIRS = 2500
# A feature is rare if a sample would show fewer pairs that both have it.
_RARE_PAIRS = 1000
FEW_PAIRS = 25
"""A sample hardly sees a feature that fewer of its pairs have."""


class Basis:
    """The features of a network's *profiles*: classes of nodes that no term tells apart.

    Args:
        merge: Whether equal nodes share a profile. Otherwise each node is its own.
        order: The order of unmerged nodes. By default, the one that makes products narrowest.
        marks: (n, k) further numbers in which nodes must agree to be merged.
        sample: The sample of dyads to visit, if not all.

    Attributes:
        profile: (n,) each node's profile.
        first: (profiles,) a node of each profile.
        counts: (profiles,) how many nodes each has.
        single: (profiles,) whether that is one.
        widths: (profiles,) how many leading factor columns hold all of a profile's non-zeros.
        together: (2, k), on the host: the factor columns f ≥ g that some node has both of, by rising f.
        regions: The dyads to visit.
        unseen: In a sample, which columns of v and then of y it hardly sees.
        x, y: (profiles, M) and (profiles, K).
        cells: (2, C), the columns a and b of y.
        paired: The channels whose logits have a part that is no sum over the two nodes.
        to_loading: (B, q), so that S = φ @ to_loading.
        design: (channels, B, p), so that a channel's logit is φ @ design @ θ.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Expansion,
        network: Graph,
        device: torch.device,
        merge: bool,
        order: np.ndarray | None = None,
        marks: np.ndarray | None = None,
        sample: Sample | None = None,
    ) -> None:
        self.model, self.network, self.device = model.to(device), network, device
        self.terms, self.dtype = (terms := model.terms), model.theta.dtype
        inputs = terms.inputs(network.nodes)
        profile = np.arange(network.n_nodes)
        if merge and not terms.covariates and sample is None:
            profile = _profiles(
                [*(values.numpy() for values in inputs.values()), *([] if marks is None else [marks])],
                network,
            )
        _, first, counts = np.unique(profile, return_index=True, return_counts=True)

        def on_host(module: Any) -> Any:
            return (
                module
                if (device.type, self.dtype) == ("cpu", torch.float64)
                else copy.deepcopy(module).cpu().double()
            )

        factors: dict[int, Factors] = {}
        for slot, (feature, module) in enumerate(terms.similarities):
            if type(module).factors is not Similarity.factors and not is_learned(module):
                module = on_host(module)
                if found := module.factors(module.encode(inputs[feature][first])):
                    factors[slot] = found
        nodal = {part.slot for term in terms.pairs for part in term.simple() if part.role in ENDS}
        effects = {
            slot: on_host(module)(inputs[feature][first]).double()
            for slot, (feature, module) in enumerate(terms.effects)
            if slot in nodal and not is_learned(module)
        }
        v = torch.cat([torch.empty(len(first), 0, dtype=torch.float64), *(f.v for f in factors.values())], 1)
        crossed, cells = self._crossed(len(first), factors, effects)
        y = crossed.y

        # With common columns first and profiles sorted by their rarest, most tiles need few columns.
        # Profiles of several nodes go last, so that most tiles' rows need no weights.
        present = (v != 0).numpy()
        by_frequency = np.argsort(-present.sum(0), kind="stable")
        present = present[:, by_frequency]
        widths = widths_of(present)
        self.unseen: np.ndarray | None
        rare, self.unseen = _rare(np.hstack([present, y != 0]), network, sample) if sample else (None, None)
        plan = Plan(network, sample, rare)
        within = (-widths, counts > 1) if order is None else (np.argsort(order),)
        order = np.lexsort((*within, plan.groups[first]))
        self.profile = np.argsort(order)[profile]
        self.first, self.widths, self.single = first[order], widths[order], counts[order] == 1
        self.merged, self.regions = len(first) < network.n_nodes, plan.regions(plan.groups[self.first])
        self.counts = torch.from_numpy(counts[order]).to(device, self.dtype)
        self.together = pairs_together(present)
        self.y, self.y_together = torch.from_numpy(y[order]).to(device, self.dtype), pairs_together(y != 0)
        self.cells = (
            torch.tensor(list(crossed.cells), dtype=torch.int64).view(-1, 2).T.contiguous().to(device)
        )

        self.dense_slots = [slot for slot in range(len(terms.similarities)) if slot not in factors]
        self.n_dense = len(self.dense_slots) + 2 * len(terms.covariates) + len(self.dense_pairs)
        self.n_factors, self.n_own = v.shape[1], 1 + v.shape[1] + len(terms.effects)
        ends = np.cumsum(
            [0, self.n_dense, self.n_factors, len(crossed.cells), self.n_own, self.n_own]
        ).tolist()
        self.dense, self.products, self.crossed, self.row, self.column = map(slice, ends, ends[1:])
        self.size = ends[-1]
        skewed = terms.covariates or not all(term.symmetric for term in terms.pairs)
        self.paired = (
            [0] + [1] * bool(terms.directed and skewed) + [2] * any(term.mutual for term in terms.pairs)
        )
        self.to_loading = self._to_loading(factors, np.argsort(by_frequency), cells).to(device, self.dtype)
        self.design = self.to_loading @ model.channels()
        self._inputs, self._rows = inputs, torch.from_numpy(self.first)
        self.x = torch.cat([torch.ones(len(order), 1), v[order][:, by_frequency]], 1).to(device, self.dtype)
        self.encode()

    def _crossed(
        self, n: int, factors: dict[int, Factors], effects: dict[int, Tensor]
    ) -> tuple[Crossed, dict]:
        """The cells of each product (by its place and its way) that has a low-rank form; others are dense."""
        for roles in (("mixing", "product"), ("mixing",)):
            crossed, cells = Crossed(n, factors, effects), {}
            self.dense_pairs: list[tuple[Term, bool]] = []
            self._layers: dict[tuple[int, bool], int] = {}
            for k, term in enumerate(self.terms.pairs):
                form = form_of(term, factors, effects) if term.role in roles else None
                for back in (False, True)[: 1 + (self.terms.directed and not term.mutual)]:
                    if form is not None:
                        cells[k, back] = crossed.add(form, back)
                        continue
                    self.dense_pairs += [(term, back)] * (not (back and term.symmetric))
                    self._layers[k, back] = len(self.dense_pairs) - 1
            if pairs_together(crossed.y != 0).shape[1] <= _MOST_CROSSED_PAIRS:
                break
        return crossed, cells

    def encode(self) -> None:
        """Run each node through the terms' modules, once. Call it again when their weights change."""

        def inputs(feature: Any) -> Tensor:
            return self._inputs[feature][self._rows].to(self.device, self.dtype)

        parts = (part for term, _ in self.dense_pairs for part in term.simple())
        slots = {*self.dense_slots, *(part.slot for part in parts if part.role in ("homophily", "skew"))}
        modules = {slot: self.terms.similarities[slot] for slot in slots}
        self.encoded = {slot: module.encode(inputs(feature)) for slot, (feature, module) in modules.items()}
        g = [module(inputs(feature)).to(self.dtype)[:, None] for feature, module in self.terms.effects]
        self.x = torch.cat([self.x[:, : 1 + self.n_factors].detach(), *g], 1)

    def _to_loading(self, factors: dict[int, Factors], position: np.ndarray, cells: dict) -> Tensor:
        at = Places.of(self.terms)
        matrix = np.zeros((self.size, at.size))
        row, column = self.row.start, self.column.start
        matrix[row, :2] = 1, 2
        simple = [*(2 + slot for slot in self.dense_slots), *range(at.c_ij, at.h_ij)]
        matrix[np.arange(len(simple)), simple] = 1
        for (k, back), layer in self._layers.items():
            matrix[len(simple) + layer, (at.h_ji if back else at.h_ij) + k] = 1
        for (k, back), found in cells.items():
            for cell, coefficient in found:
                matrix[self.crossed.start + cell, (at.h_ji if back else at.h_ij) + k] += coefficient
        done = 0
        for slot, form in factors.items():
            columns = position[done : done + form.v.shape[1]]
            done += len(columns)
            matrix[row, 2 + slot] = form.constant
            matrix[self.products.start + columns, 2 + slot] = form.pair
            matrix[row + 1 + columns, 2 + slot] = matrix[column + 1 + columns, 2 + slot] = form.node
        g = np.arange(len(self.terms.effects))
        matrix[row + 1 + self.n_factors + g, at.g_i + g] = 1
        matrix[column + 1 + self.n_factors + g, at.g_j + g] = 1
        return torch.from_numpy(matrix)

    def layers(self, i: Any, j: Any, covariates: list[Tensor]) -> list[Tensor]:
        """The dense part: between two slices of profiles, each (r, c); or of two lists of them, each (m,)."""
        across = isinstance(i, slice)

        @cache
        def similarity(slot: int, back: bool) -> Tensor:
            module, z = self.terms.similarities[slot][1], self.encoded[slot]
            a, b = (z[j], z[i]) if back else (z[i], z[j])
            values = (module.compare(a, b) if across else module.paired(a, b)).to(self.dtype)
            return values.T if across and back else values

        def effect(slot: int, second: bool) -> Tensor:
            g = self.x[:, 1 + self.n_factors + slot]
            return g[j] if second else g[i, None] if across else g[i]

        values = Values(similarity, lambda slot, back: covariates[slot + back * len(covariates) // 2], effect)
        shape = (i.stop - i.start, j.stop - j.start) if across else (len(i),)
        found = [similarity(slot, False) for slot in self.dense_slots] + covariates
        return found + [values.of(term, back).expand(shape) for term, back in self.dense_pairs]

    def in_pieces(self, pairs: np.ndarray) -> Iterator[tuple[slice, Tensor, Tensor, list[Tensor]]]:
        """For (m, 2) node positions, in small pieces: which rows, their profiles, and the dense part."""
        step = max(64, 2**19 // self.size)
        for start in range(0, len(pairs), step):
            piece = pairs[start : start + step]
            i, j = torch.from_numpy(self.profile[piece.T]).to(self.device)
            covariates = [
                self.x.new_tensor(self.network.dyadic[name][tuple(ends)])
                for ends in (piece.T, piece.T[::-1])
                for name in self.terms.covariates
            ]
            yield slice(start, start + step), i, j, self.layers(i, j, covariates)

    def of_pairs(self, pairs: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """φ for (m, 2) node positions, in pieces: which rows, and their (k, B) φ."""
        for rows, i, j, dense in self.in_pieces(pairs):
            x_i, x_j = self.x.index_select(0, i), self.x.index_select(0, j)
            v, (a, b) = slice(1, 1 + self.n_factors), self.cells
            crossed = self.y[i][:, a] * self.y[j][:, b]
            yield rows, torch.cat([*(w[:, None] for w in dense), x_i[:, v] * x_j[:, v], crossed, x_i, x_j], 1)


def widths_of(present: np.ndarray) -> np.ndarray:
    """For each row, how many leading columns hold all that it has."""
    return (
        np.where(present.any(1), present.shape[1] - present[:, ::-1].argmax(1), 0)
        if present.size
        else np.zeros(len(present), int)
    )


def pairs_together(present: np.ndarray) -> Tensor:
    """(2, k): the columns f ≥ g that some row has both of, by rising f."""
    marks = torch.from_numpy(np.ascontiguousarray(present)).float()
    return (marks.T @ marks).tril().nonzero().T


def _profiles(traits: list[np.ndarray], network: Graph) -> np.ndarray:
    """A number for each node, equal for equal nodes. One with an unobserved dyad stays on its own."""
    alone = np.full(network.n_nodes, -1.0)
    alone[network.unobserved.ravel()] = network.unobserved.ravel()
    rows = np.column_stack([alone, network.cells[0], *traits])
    return pd.factorize(np.array([row.tobytes() for row in rows], dtype=object))[0]


def _rare(present: np.ndarray, network: Graph, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The nodes with the rarest features, as far as they can be taken whole; and what stays unseen."""
    rare, holders = np.zeros(len(present), bool), present.sum(0)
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
