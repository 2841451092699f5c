"""Node features arranged so that a block of dyads costs one matrix product.

A dyad's loading S is linear in its *basis* φ = (layers, products, crossed, x_i, x_j):

- ``layers``: the values of the dense loadings, and then of the sparse ones;
- ``products``: v_if · v_jf for each column f of the similarities' low-rank factors;
- ``crossed``: y_ia · y_jb for the cells (a, b) that mixing and low-rank products of terms need;
- ``x``: a node's own row (1, v, g). A node effect g that equals a factor, as a tag's does, is not repeated.

Sums over dyads are taken in the basis, where all but the layers are sums over nodes.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.engine.design.covariates import Covariate
from torchdyad.engine.design.crossed import Crossed
from torchdyad.engine.design.expansion import Expansion, Places
from torchdyad.engine.design.shared import are_rare, are_sparse
from torchdyad.messages import InputError, listing
from torchdyad.support import thresholds
from torchdyad.terms.effects import Value
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.features import Feature
from torchdyad.terms.loadings import FORMING, KEEPING, Dense, Loading, Loadings, LowRank, Sparse
from torchdyad.terms.similarity import Factors, Similarity
from torchdyad.terms.terms import ENDS

# With more pairs of columns of y than this, the information is cheaper with products computed for each dyad.
_MOST_CROSSED_PAIRS = 2500
# For a list of pairs, so many numbers of their encodings are gathered at a time.
_MOST_GATHERED = 2**20


class Basis:
    """The features of a network's nodes, a row for each that differs.

    Args:
        merge: Whether equal nodes have one row.
        cells: As in ``Loadings``. By default every covariate counts as sparse.
        encode: Whether to run the modules now. If not, only ``encoded_at`` gives a basis that can be used.

    Attributes:
        row_of: (n,) each node's row.
        nodes: (rows,) a node of each row.
        x, y: (rows, M) and (rows, K). Among the factors in x, any ``n_latent`` positions come first, with
            a fixed coefficient of 1; and then the commonest.
        effect_columns: By slot, the column of x that holds each node effect.
        has_v, has_y: On the host, where the factors and y are not zero.
        cells: (2, C), the columns a and b of y.
        dense, sparse: The loadings of the layers.
        covariates: By slot, those that they read. A symmetric one has one layer for both directions.
        dense_covariates: The slots of those that tiles hold, so that no two nodes are alike.
        paired: The channels whose logits have a part that is no sum over the two nodes.
        design, offset: (channels, B, p) and (channels, B). A channel's logit is φ @ (design @ θ + offset).
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Expansion,
        network: Graph,
        device: torch.device,
        merge: bool,
        cells: float = math.inf,
        encode: bool = True,
    ) -> None:
        self.model = model.to(device)
        self.network = network
        self.device = device
        self.terms = (terms := model.terms)
        self.family = model.family
        self.dtype = model.theta.dtype
        self._inputs = terms.inputs(network.nodes)
        n = network.n_nodes
        changes = terms.changes(network)
        latent = (
            np.empty((n, 0)) if network.persons.latent is None else network.persons.latent[network.person]
        )
        self.row_of = np.arange(n)
        if merge and not any(module.needs_all_nodes for _, module in terms.similarities):
            features = [np.asarray(each) for each in self._inputs.values()]
            self.row_of = classes(n, latent, *features, *(each.nodes.T for each in changes))
        self.nodes = np.unique(self.row_of, return_index=True)[1]
        self.closed = torch.from_numpy(network.closed[self.nodes]).to(device, self.dtype)
        matrices = [network.dyadic[name] for name in terms.covariates]
        if any(each.nnz * thresholds.LISTED_COST > cells for each in matrices):
            # With one dense covariate no nodes merge, and a further layer costs little.
            cells /= thresholds.LISTED_COST
        fixed_effects = self._fixed_effects()
        loadings = self._loadings(fixed_effects, matrices, cells)
        changed = [loadings.of_changes(each, self.nodes, terms.directed) for each in changes]

        self.covariates = [Covariate(matrix, device) for matrix in loadings.covariates]
        slots = range(len(self.covariates))
        self.dense_covariates = [slot for slot in slots if not isinstance(loadings.covariate(slot), Sparse)]

        factors = [each.v for each in loadings.factors.values()]
        v = torch.cat([torch.from_numpy(latent[self.nodes]), *factors], 1)
        self.n_latent = latent.shape[1]
        present = (v != 0).numpy() | (np.arange(v.shape[1]) < self.n_latent)
        by_frequency = np.argsort(-present.sum(0), kind="stable")
        v = v[:, by_frequency]
        self.x = torch.cat([torch.ones(len(v), 1), v], 1).to(device, self.dtype)
        self.effect_columns = _effect_columns(len(terms.effects), fixed_effects, v, self.n_latent)
        crossed, in_cells, layers = self._arranged(loadings, changed)
        self.y = torch.from_numpy(crossed.y).to(device, self.dtype)
        self.has_v = present[:, by_frequency]
        self.has_y = crossed.y != 0
        pairs = torch.tensor(list(crossed.cells), dtype=torch.int64).view(-1, 2)
        self.cells = pairs.T.contiguous().to(device)
        self.dense = [each for each in layers if not isinstance(each, Sparse)]
        self.sparse = [each for each in layers if isinstance(each, Sparse)]

        self.n_layers = len(layers)
        self.n_factors = v.shape[1]
        self.n_own = 1 + int(self.effect_columns.max(initial=self.n_factors))
        ends = np.cumsum([0, len(layers), self.n_factors, len(pairs), self.n_own, self.n_own]).tolist()
        self.layers, self.products, self.crossed, self.row, self.column = map(slice, ends, ends[1:])
        self.size = ends[-1]
        skewed = terms.directed and (
            changes
            or not all(term.symmetric for term in terms.pairs)
            or not all(each.is_symmetric for each in self.covariates)
        )
        mutual = (
            any(term.mutual for term in terms.pairs)
            or any(term.asymmetric for term in terms.entries)
            or any(each.mutual.nnz or each.nodes[2].any() for each in changes)
        )
        self.paired = [0] + ([1] if skewed else []) + [2] * mutual
        to_loading = self._to_loading(
            loadings.factors, np.argsort(by_frequency)[self.n_latent :], in_cells, layers
        )
        to_loading = to_loading.to(device, self.dtype)
        self.design = to_loading @ model.channels()
        self.offset = model.restrictions() @ to_loading.T
        self.offset[0, self.products][: self.n_latent] = 1
        if encode:
            self._encode()

    def _on_host(self, module: Any) -> Any:
        is_there = (self.device.type, self.dtype) == ("cpu", torch.float64)
        return module if is_there else copy.deepcopy(module).cpu().double()

    @cached_property
    def _multiplied_effects(self) -> set[int]:
        """The slots of the node effects that products need."""
        return {part.slot for term in self.terms.pairs for part in term.simple() if part.role in ENDS}

    def _fixed_effects(self) -> dict[int, Tensor]:
        """By slot, on the host: the (rows,) values of plain columns, and of fixed effects in products."""
        return {
            slot: self._on_host(module)(self._own_inputs(feature)).double()
            for slot, (feature, module) in enumerate(self.terms.effects)
            if type(module) is Value or (slot in self._multiplied_effects and not is_learned(module))
        }

    def _loadings(
        self, fixed: dict[int, Tensor], covariates: list[sparse.csr_array], cells: float
    ) -> Loadings:
        factors: dict[int, Factors] = {}
        for slot, (feature, module) in enumerate(self.terms.similarities):
            is_fixed = not (is_learned(module) or module.needs_all_nodes)
            if type(module).factors is not Similarity.factors and is_fixed:
                module = self._on_host(module)
                if form := module.factors(module.encode(self._own_inputs(feature))):
                    factors[slot] = form
        effects = {slot: values for slot, values in fixed.items() if slot in self._multiplied_effects}
        closed = torch.from_numpy(self.network.closed[self.nodes]).double()
        effects |= {FORMING: 1 - closed, KEEPING: closed}
        return Loadings(factors, effects, covariates, cells)

    def _arranged(self, loadings: Loadings, changed: list) -> tuple[Crossed, dict, dict[Loading, list[int]]]:
        """The crossed cells of each place in S that has some, and the places of each layer."""
        terms = self.terms
        at = Places.of(self.terms)
        simple: dict[Loading, list[int]] = {
            loadings.similarity(slot): [2 + slot]
            for slot in range(len(terms.similarities))
            if slot not in loadings.factors
        }
        for slot in range(len(terms.covariates)):
            if not terms.directed:
                simple[loadings.covariate(slot)] = [at.c_ij + slot]
            elif self.covariates[slot].is_symmetric:
                simple[loadings.covariate(slot)] = [at.c_ij + slot, at.c_ji + slot]
            else:
                simple[loadings.covariate(slot)] = [at.c_ij + slot]
                simple[loadings.covariate(slot, back=True)] = [at.c_ji + slot]
        for crossing in (True, False):
            crossed = Crossed(len(self.nodes), loadings)
            cells = {}
            layers = dict(simple)
            for k, term in enumerate(terms.pairs):
                places = [at.h_ij + k, at.h_ji + k][: 1 + (terms.directed and not term.mutual)]
                for back, place in enumerate(places):
                    loading = loadings.of(term, bool(back))
                    if isinstance(loading, LowRank) and (term.role == "mixing" or crossing):
                        cells[place] = crossed.add(loading.form)
                    elif not (back and term.symmetric):
                        layer = Dense(loading.values) if isinstance(loading, LowRank) else loading
                        layers[layer] = places if term.symmetric else [place]
            for k, ways in enumerate(changed):
                for place, (form, listed) in zip((at.d_ij, at.d_ji, at.d_m), ways, strict=False):
                    cells[place + k] = crossed.add(form)
                    layers |= {listed: [place + k]} if listed else {}
            if pairs_together(crossed.y != 0).shape[1] <= _MOST_CROSSED_PAIRS:
                break
        return crossed, cells, layers

    def _to_loading(self, factors: Any, position: np.ndarray, cells: dict, layers: dict) -> Tensor:
        """(B, q), so that S = φ @ it."""
        at = Places.of(self.terms)
        matrix = np.zeros((self.size, at.size))
        row = self.row.start
        column = self.column.start
        matrix[row, :2] = 1, 2
        for k, loading in enumerate([*self.dense, *self.sparse]):
            matrix[k, layers[loading]] = 1
        for place, weighted_cells in cells.items():
            for cell, coefficient in weighted_cells:
                matrix[self.crossed.start + cell, place] += coefficient
        for slot, form in factors.items():
            columns, position = np.split(position, [form.v.shape[1]])
            matrix[row, 2 + slot] = form.constant
            matrix[self.products.start + columns, 2 + slot] = form.pair
            matrix[row + 1 + columns, 2 + slot] = matrix[column + 1 + columns, 2 + slot] = form.node
        g = np.arange(len(self.terms.effects))
        matrix[row + self.effect_columns, at.g_i + g] = 1
        matrix[column + self.effect_columns, at.g_j + g] = 1
        self._factored = set(factors)
        return torch.from_numpy(matrix)

    def _own_inputs(self, feature: Feature) -> Tensor:
        """The rows of these nodes. Only an encoder that sees the ties is given sparse ones."""
        x = self._inputs[feature]
        assert isinstance(x, Tensor)
        return x[self.nodes]

    def with_inputs_placed(self) -> Self:
        """The same with all nodes' features on the device, for one that is encoded many times."""
        placed = copy.copy(self)
        placed._inputs = {feature: x.to(self.device, self.dtype) for feature, x in self._inputs.items()}
        return placed

    def encoded_at(self, nodes: np.ndarray, messages: np.ndarray | None = None) -> Self:
        """A row for each of some distinct nodes, encoded once by the modules as they are now, with gradients.

        Args:
            messages: (k, 2) the ties for encoders that take some, if not the network's.
        """
        rows = torch.from_numpy(self.row_of[nodes]).to(self.device)
        taken = copy.copy(self)
        taken.nodes = nodes
        taken.x = self.x[:, : 1 + self.n_factors].detach()[rows]
        taken.y = self.y[rows]
        taken.closed = self.closed[rows]
        taken.row_of = np.zeros_like(self.row_of)
        taken.row_of[nodes] = np.arange(len(nodes))
        taken._encode(messages)
        return taken

    def _encode(self, messages: np.ndarray | None = None) -> None:
        nodes = torch.from_numpy(self.nodes)

        def inputs(feature: Feature) -> Tensor:
            x: Any = self._inputs[feature]
            return x[nodes.to(x.device)].to(self.device, self.dtype)

        def encoded(feature: Feature, module: Similarity) -> Tensor:
            if module.needs_all_nodes:
                edge_index = torch.from_numpy(self.network.edge_index(messages)).to(self.device)
                z = module.encode_all(self._inputs[feature].to(self.device, self.dtype), edge_index)
                z = z.index_select(0, nodes.to(self.device))
            else:
                z = module.encode(inputs(feature))
            return z.to(self.dtype) if z.dtype == torch.bfloat16 else z

        parts = (part for term in self.terms.pairs for part in term.simple())
        multiplied = {part.slot for part in parts if part.role in ("homophily", "skew") and self.n_layers}
        self.encoded = {
            slot: encoded(feature, module)
            for slot, (feature, module) in enumerate(self.terms.similarities)
            if slot in multiplied or slot not in self._factored
        }
        unlike_factors = itertools.compress(self.terms.effects, self.effect_columns > self.n_factors)
        g = [module(inputs(feature)).to(self.dtype)[:, None] for feature, module in unlike_factors]
        self.x = torch.cat([self.x[:, : 1 + self.n_factors], *g], 1)

    def of_nodes(self, nodes: np.ndarray) -> Self:
        """The same with x, y and the encodings in a row for each of ``nodes``. It has no ``row_of``."""
        rows = torch.from_numpy(self.row_of[nodes]).to(self.device)
        taken = copy.copy(self)
        taken.nodes = nodes
        taken.x = self.x[rows]
        taken.y = self.y[rows]
        taken.closed = self.closed[rows]
        taken.encoded = {slot: z[rows] for slot, z in self.encoded.items()}
        del taken.row_of
        return taken

    @cached_property
    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """x, and the (B, p) entries of the design that some channel uses."""
        return self.x.cpu().numpy(), (self.design != 0).any(0).cpu().numpy()

    @cached_property
    def used(self) -> Tensor:
        """The entries of φ that some term reads."""
        return torch.from_numpy(np.flatnonzero(self.on_host[1].any(1))).to(self.device)

    @cached_property
    def sparse_design(self) -> list[Tensor]:
        """For each channel, the transposed design at the ``used`` entries."""
        return [each[self.used].T.to_sparse() for each in self.design]

    @cached_property
    def counts_shared(self) -> np.ndarray:
        """(p,) whether a term only counts factors that the two nodes share, and is nowhere negative."""
        x, reads = self.on_host
        is_product = (reads[self.products].sum(0) == reads.sum(0)) & reads.any(0)
        is_positive = (self.design[0] >= 0).all(0).cpu().numpy()
        return is_product & is_positive & bool((x[:, 1 : 1 + self.n_factors] >= 0).all())

    @cached_property
    def own_columns(self) -> slice | Tensor:
        """The columns of x that the logits read at one end. Of a vocabulary's words, that is hardly any."""
        if not self.has_rare_factors:
            return slice(None)
        is_read = self.on_host[1].any(1) | (self.offset != 0).any(0).numpy()
        return torch.from_numpy(np.flatnonzero(is_read[self.row] | is_read[self.column]))

    def coefficients(self, theta: Tensor) -> Tensor:
        """(channels, B): what multiplies φ in each channel's logit."""
        if not self.has_rare_factors or theta.requires_grad:
            return self.offset + self.design @ theta
        own = torch.stack([each.T @ theta for each in self.sparse_design])
        return self.offset.index_add(1, self.used, own)

    def by_term(self, sums: Tensor) -> Tensor:
        """(p,) from (channels, B) sums of φ."""
        if not self.has_rare_factors:
            return sums.view(-1) @ self.design.flatten(0, 1)
        return torch.stack(
            [each @ of[self.used] for each, of in zip(self.sparse_design, sums, strict=True)]
        ).sum(0)

    @cached_property
    def has_rare_factors(self) -> bool:
        """Whether tiles list the cells that share a factor, which they do on the CPU alone."""
        return self.device.type == "cpu" and not self.n_latent and are_rare(self.has_v)

    @cached_property
    def has_sparse_factors(self) -> bool:
        """Whether listed pairs do the same."""
        return (
            self.device.type == "cpu"
            and not self.n_latent
            and (self.has_rare_factors or are_sparse(self.has_v))
        )

    @property
    def v(self) -> Tensor:
        return self.x[:, 1 : 1 + self.n_factors]

    def values(
        self, loadings: list[Loading], i: Any, j: Any, covariate: Callable[[int, bool], Tensor]
    ) -> list[Tensor]:
        """Between two slices of rows, each (r, c); or between two lists of rows, each (m,)."""
        dyads = _Dyads(self, i, j, covariate)
        shape = (i.stop - i.start, j.stop - j.start) if isinstance(i, slice) else (len(i),)
        return [loading.values(dyads).expand(shape) for loading in loadings]

    def layers_of(self, pairs: np.ndarray, i: Tensor, j: Tensor) -> Tensor:
        """(layers, m) at (m, 2) node positions, whose rows are ``i`` and ``j``."""

        def covariate(slot: int, back: bool) -> Tensor:
            return self.x.new_tensor(self.covariates[slot].at(pairs[:, ::-1] if back else pairs))

        width = max((z[:1].numel() for z in self.encoded.values()), default=1)
        step = max(64, _MOST_GATHERED // width)
        # With gradients, all pieces would be kept in any case.
        if len(pairs) > step and not any(z.requires_grad for z in self.encoded.values()):
            pieces = (slice(start, start + step) for start in range(0, len(pairs), step))
            return torch.cat([self.layers_of(pairs[piece], i[piece], j[piece]) for piece in pieces], 1)
        layers = self.values([*self.dense, *self.sparse], i, j, covariate)
        return torch.stack(layers) if layers else self.x.new_empty(0, len(pairs))

    def pieces(self, m: int) -> Iterator[slice]:
        """Runs of a list of pairs whose φ fits a core's cache."""
        step = max(64, 2**18 // self.size * 2)
        return (slice(start, start + step) for start in range(0, m, step))

    def listed(self, pairs: np.ndarray) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For (m, 2) node positions, in pieces: which of them, their ends' rows, and their layers."""
        for piece in self.pieces(len(pairs)):
            i, j = torch.from_numpy(self.row_of[pairs[piece].T]).to(self.device)
            yield piece, i, j, self.layers_of(pairs[piece], i, j)

    def of_pairs(self, pairs: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """φ for (m, 2) node positions, in pieces: which of them, and their (k, B) φ."""
        v = slice(1, 1 + self.n_factors)
        (a, b) = self.cells
        for piece, i, j, layers in self.listed(pairs):
            x_i = self.x.index_select(0, i)
            x_j = self.x.index_select(0, j)
            crossed = self.y[i][:, a] * self.y[j][:, b]
            yield piece, torch.cat([layers.T, x_i[:, v] * x_j[:, v], crossed, x_i, x_j], 1)

    @property
    def dense_slots(self) -> list[int]:
        """The similarities without a low-rank form. They are the first layers."""
        return [slot for slot in range(len(self.terms.similarities)) if slot not in self._factored]

    def require_finite(self, sums: Tensor) -> None:
        """Name the similarities whose entries of the (B,) ``sums`` are not finite."""
        finite = sums[: len(self.dense_slots)].isfinite().tolist()
        slots = [slot for slot, fine in zip(self.dense_slots, finite, strict=True) if not fine]
        parts = (part for term in self.terms.entries for part in term.simple())
        if names := [
            part.name for part in parts if part.role in ("homophily", "skew") and part.slot in slots
        ]:
            raise InputError(
                f"{listing(names)}: the similarity gives NaN or infinite values. "
                "It must be finite for every pair."
            )


class _Dyads:
    """The simple terms between rows ``i`` and ``j`` of a basis: two slices, or two lists."""

    def __init__(self, basis: Basis, i: Any, j: Any, covariate: Callable[[int, bool], Tensor]) -> None:
        self.basis = basis
        self.i = i
        self.j = j
        self.across = isinstance(i, slice)
        self._covariate = covariate
        self._known: dict[tuple[int, bool], Tensor] = {}

    def similarity(self, slot: int, back: bool) -> Tensor:
        if (slot, back) not in self._known:
            module = self.basis.terms.similarities[slot][1]
            z = self.basis.encoded[slot]
            a, b = (z[rows] if self.across else z.index_select(0, rows) for rows in (self.i, self.j))
            if back:
                a, b = b, a
            values = (module.compare(a, b) if self.across else module.paired(a, b)).to(self.basis.dtype)
            self._known[slot, back] = values.T if self.across and back else values
        return self._known[slot, back]

    def closed(self) -> Tensor:
        return self.basis.closed[self.i, None] if self.across else self.basis.closed[self.i]

    def covariate(self, slot: int, back: bool) -> Tensor:
        return self._covariate(slot, back)

    def effect(self, slot: int, back: bool) -> Tensor:
        g = self.basis.x[:, self.basis.effect_columns[slot]]
        if back:
            return g[self.j]
        return g[self.i, None] if self.across else g[self.i]


def _effect_columns(n_effects: int, fixed: dict[int, Tensor], v: Tensor, n_latent: int) -> np.ndarray:
    """For each node effect, the column of x: that of a factor in ``v`` with its values, or the next free one.

    Only the ``fixed`` effects can share one, and not with the leading ``n_latent`` positions, which move.
    """
    factors = v.T.contiguous().numpy()
    places = {factors[k].tobytes(): 1 + k for k in range(n_latent, len(factors))}
    free = itertools.count(1 + len(factors))
    shared = {slot: places.get(values.numpy().tobytes()) for slot, values in fixed.items()}
    return np.array([shared.get(slot) or next(free) for slot in range(n_effects)], int)


def classes(n: int, *traits: np.ndarray) -> np.ndarray:
    """(n,) a number from 0 for each of n things, equal where all their (n,) or (n, k) ``traits`` are."""
    rows = np.ascontiguousarray(np.column_stack([np.zeros(n), *traits]))
    return pd.factorize(rows.view(f"V{rows[0].nbytes}").ravel().astype(object))[0]


def pairs_together(present: np.ndarray) -> Tensor:
    """(2, k): the columns f ≥ g that some row has both of, by rising f."""
    marks = torch.from_numpy(np.ascontiguousarray(present)).float()
    return (marks.T @ marks).tril().nonzero().T
