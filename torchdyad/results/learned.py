"""What a learned term has learned."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, listing, unknown
from torchdyad.results.estimates import Estimates
from torchdyad.terms import Terms
from torchdyad.terms.features import Feature
from torchdyad.terms.learned import LearnedGaussian
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.sparse_rows import Inputs, SparseRows

_PAIRS = 4000
_MOST_SHUFFLED = 400
_PROBES = 8


def _part(terms: Terms, learned: list[str], name: str | None) -> tuple[Feature, torch.nn.Module]:
    if name is None and len(learned) != 1:
        raise InputError(
            f"Name one of the learned terms: {listing(learned)}."
            if learned
            else "This fit has no learned term."
        )
    parts = {
        term.name: part for whole in terms.entries for term in whole.simple() if (part := terms.part(term))
    }
    # With waves, the terms for making and for keeping ties share what was learned.
    parts |= {re.sub("^(form|persist|diss):", "", key): part for key, part in parts.items()}
    if (name or learned[0]) not in parts:
        raise unknown("term", name, parts)
    feature, module = parts[name or learned[0]]
    return feature, module.cpu()


def module_of(fit: Estimates, name: str | None) -> torch.nn.Module:
    return _part(fit.terms, fit.estimate.path.learned, name)[1]


def _encode(module: torch.nn.Module, x: Any, network: Graph) -> Tensor:
    """(n, e) for a similarity, given all ties; (n, 1) for a node effect."""
    if isinstance(module, Similarity):
        return module.encode_all(x, torch.from_numpy(network.edge_index()))
    return module(x)[:, None]


@torch.no_grad()
def embedding(fit: Estimates, name: str | None) -> pd.DataFrame:
    """The nodes as the learned term with this name encodes them."""
    feature, module = _part(fit.terms, fit.estimate.path.learned, name)
    z = _encode(module, feature.inputs(Columns(fit.graph.nodes)), fit.graph).numpy()
    return pd.DataFrame(z, fit.graph.ids, [f"z{k + 1}" for k in range(z.shape[1])])


@torch.no_grad()
def importance(fit: Estimates, name: str | None) -> pd.DataFrame:
    """Each column's share of the change in a learned term when that column is shuffled."""
    feature, module = _part(fit.terms, fit.estimate.path.learned, name)
    x: Any = feature.inputs(Columns(fit.graph.nodes))
    if isinstance(module, Similarity) and (module.needs_all_nodes or x.shape[1] > _MOST_SHUFFLED):
        changes = _to_first_order(module, x, fit.graph)
    else:
        changes = _by_shuffling(module, x)
    names = list(feature.columns)
    if feature.kind == "indicator":
        levels = zip(feature.columns, feature.levels, strict=True)
        names = [f"{column}={level}" for column, own in levels for level in own]
    elif len(names) != len(changes):
        names = [f"{', '.join(names)} {k + 1}" for k in range(len(changes))]
    table = pd.DataFrame({"importance": changes / (changes.sum() or 1)}, pd.Index(names, name="column"))
    if isinstance(module, LearnedGaussian):
        return table.assign(bandwidth=module.bandwidths.numpy())
    return table


def _by_shuffling(module: torch.nn.Module, x: Tensor) -> np.ndarray:
    """(d,) the mean square change of the term, among random pairs, when one end takes another's value."""
    first, second, donor = torch.from_numpy(np.random.default_rng(0).integers(len(x), size=(3, _PAIRS)))

    def values(nodes: Tensor) -> Tensor:
        if isinstance(module, Similarity):
            return module.paired(module.encode(nodes), module.encode(x[second]))
        return module(nodes)

    usual = values(x[first])
    changes = []
    for k in range(x.shape[1]):
        swapped = x[first]
        swapped[:, k] = x[donor, k]
        changes.append(float((values(swapped) - usual).square().mean()))
    return np.array(changes)


def _to_first_order(module: Similarity, x: Inputs, network: Graph) -> np.ndarray:
    """The same from gradients, where a pass for each column would take too long.

    A sum of the term over pairs, with random signs, has a gradient whose square is on average the sum of the
    pairs' own squared gradients. For tags, the change is that of dropping one.
    """
    rng = np.random.default_rng(0)
    values = (x.values if isinstance(x, SparseRows) else x).clone().requires_grad_()
    with torch.enable_grad():
        z = _encode(module, replace(x, values=values) if isinstance(x, SparseRows) else values, network)
        first, second = torch.from_numpy(rng.integers(len(x), size=(2, _PAIRS)))
        scores = module.paired(z[first], z[second])
    squares = torch.zeros_like(values)
    for signs in torch.from_numpy(rng.choice([-1.0, 1.0], (_PROBES, _PAIRS))):
        if scores.requires_grad:
            squares += torch.autograd.grad(scores, values, signs.to(scores), retain_graph=True)[0] ** 2
    if isinstance(x, SparseRows):
        return np.bincount(x.columns.numpy(), squares.numpy(), x.shape[1])
    return (squares * ((x - x.mean(0)) ** 2 + x.var(0))).sum(0).numpy()
