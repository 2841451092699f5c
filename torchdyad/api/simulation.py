"""``simulate``: from node attributes and θ to a network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, Message, announce, listing, serious, unknown
from torchdyad.model.model import Model
from torchdyad.model.parameters import Parameters
from torchdyad.network import Network, read_attributes, read_network
from torchdyad.terms import build_terms


def simulate(
    nodes: Any,
    theta: Mapping[str, float],
    *,
    directed: bool = True,
    heterogeneity: float = 0.0,
    correlation: float = 0.0,
    seed: int = 0,
    blocks: str | None = None,
    **options: Any,
) -> Network:
    """Draw a network from the model: exactly, or by MCMC where ties depend on each other.

    Args:
        nodes: A node table, in any form that ``read_network`` takes.
        theta: The true values by term name. Terms that it does not name are zero.
        heterogeneity: The SD of normal sender and receiver (or activity) effects that no attribute records.
        correlation: That of each node's sender and receiver effects.
        blocks: A column within whose values alone pairs can be tied.
        **options: The term options of ``fit``, such as ``homophily``.

    Example:
        >>> network = simulate(pupils, {"edges": -4, "reciprocity": 2, "homophily(year)": 1.5}, seed=1)
    """
    empty = Network(read_attributes(nodes), np.empty((0, 2), dtype=np.int64), directed)
    if blocks is not None:
        empty = read_network([], nodes, blocks=blocks, directed=directed)
    if empty.n_nodes < 2:
        raise InputError("A network needs at least two nodes. Add rows to the node table.")
    if not 0 <= heterogeneity < np.inf:
        raise InputError(f"heterogeneity is a standard deviation, and cannot be {heterogeneity}.")
    if options.get("fixed_effects"):
        raise InputError("Fixed effects have no distribution to draw from. Set `heterogeneity`.")
    if options.get("family") == "poisson":
        empty = replace(empty, values=np.empty(0))
    terms, empty = build_terms(empty, seed=seed, **options)
    for k in terms.decays:
        raise InputError(f"To draw a network, {terms.names[k - 1]} needs a decay, with fixed=TRUE.")
    values = true_values(terms.names, theta)
    rng = np.random.default_rng(seed)
    values = np.where(terms.offsets, terms.fixed, values)
    hidden = _hidden_effects(empty, heterogeneity, correlation, rng)
    notices = (*empty.notices, *([] if hidden is None else _echo_notices(empty.nodes, hidden)))
    announce(notices)
    drawn = next(Model(terms).draws(empty, Parameters.at(terms, values, {}), rng, lambda: hidden))
    return replace(drawn, notices=notices)


def _hidden_effects(
    network: Network, sd: float, correlation: float, rng: np.random.Generator
) -> np.ndarray | None:
    """(n, sides) normal effects, or None if their SD is zero."""
    if not -1 <= correlation <= 1 or (correlation and not (sd and network.directed)):
        raise InputError("correlation must be between -1 and 1, and needs `heterogeneity` and directed ties.")
    if not sd:
        return None
    effects = sd * rng.normal(size=(len(network.roles), network.n_nodes)).T
    if correlation:
        effects[:, 1] = correlation * effects[:, 0] + np.sqrt(1 - correlation**2) * effects[:, 1]
    return effects


def _echo_notices(nodes: pd.DataFrame, hidden: np.ndarray) -> list[Message]:
    """Columns drawn from ``default_rng(seed)`` are the very numbers that the hidden effects get."""
    effects = pd.DataFrame(hidden, nodes.index)
    echoes = [
        name
        for name, column in nodes.select_dtypes("number").astype(float).items()
        if column.nunique() >= 10 and effects.corrwith(column).abs().max() > 0.99
    ]
    if not echoes:
        return []
    return [
        serious(
            "echoed_seed",
            f"The hidden effects repeat {listing(echoes)}, which must have been drawn with the same seed. "
            "A fit would take them for real effects. Set another `seed`.",
            echoes,
        )
    ]


def true_values(names: list[str], theta: Mapping[str, float]) -> np.ndarray:
    """``theta`` in the order of ``names``."""
    for name, value in theta.items():
        if name not in names:
            raise unknown("term", name, names, "theta")
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise InputError(f"theta: {name} must be a finite number, not {value!r}.")
    return np.array([theta.get(name, 0.0) for name in names], dtype=float)
