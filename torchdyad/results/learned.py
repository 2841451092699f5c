"""What a learned term has learned."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.columns import Columns
from torchdyad.messages import InputError, listing, unknown
from torchdyad.results.estimates import Estimates
from torchdyad.terms import Terms
from torchdyad.terms.features import Feature
from torchdyad.terms.learned import LearnedGaussian
from torchdyad.terms.similarity import Similarity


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
    if (name or learned[0]) not in parts:
        raise unknown("term", name, parts)
    feature, module = parts[name or learned[0]]
    return feature, module.cpu()


@torch.no_grad()
def _encode(module: torch.nn.Module, x: Tensor) -> np.ndarray:
    return (module.encode(x) if isinstance(module, Similarity) else module(x)[:, None]).numpy()


def embedding(fit: Estimates, name: str | None) -> pd.DataFrame:
    """The nodes as the learned term with this name encodes them."""
    feature, module = _part(fit.terms, fit.estimate.path.learned, name)
    z = _encode(module, torch.from_numpy(feature.values(Columns(fit.graph.nodes))))
    return pd.DataFrame(z, fit.graph.ids, [f"z{k + 1}" for k in range(z.shape[1])])


@torch.no_grad()
def importance(fit: Estimates, name: str | None) -> pd.DataFrame:
    """Each column's share of the change in a learned term when that column is shuffled."""
    feature, module = _part(fit.terms, fit.estimate.path.learned, name)
    x = torch.from_numpy(feature.values(Columns(fit.graph.nodes)))
    rng = np.random.default_rng(0)
    first, second, donor = torch.from_numpy(rng.integers(len(x), size=(3, 4000)))

    def values(nodes: Tensor) -> Tensor:
        return (
            module.paired(module.encode(nodes), module.encode(x[second]))
            if isinstance(module, Similarity)
            else module(nodes)
        )

    usual, changes = values(x[first]), []
    for k in range(x.shape[1]):
        swapped = x[first]
        swapped[:, k] = x[donor, k]
        changes.append(float((values(swapped) - usual).square().mean()))
    names = list(feature.columns)
    if feature.kind == "indicator":
        names = [
            f"{column}={level}"
            for column, levels in zip(feature.columns, feature.levels, strict=True)
            for level in levels
        ]
    table = pd.DataFrame(
        {"importance": np.array(changes) / (sum(changes) or 1)}, pd.Index(names, name="column")
    )
    return table.assign(bandwidth=module.bandwidths.numpy()) if isinstance(module, LearnedGaussian) else table
