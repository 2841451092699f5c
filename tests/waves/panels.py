"""Made-up waves, and their model written out dyad by dyad."""

import itertools

import numpy as np
import pandas as pd
import torch

import torchdyad as td
from tests.support import networks
from tests.support.dense import tie_design


def matrices(n=20, waves=3, seed=0, directed=True, sd=0.0, memory=2.5):
    """The people, and a matrix for each wave."""
    rng, people = np.random.default_rng(seed), networks.staff(n, seed).set_index("id")
    team, (a, b) = people["team"].to_numpy(), sd * rng.normal(size=(2, n))
    base = -2.2 + 1.0 * (team[:, None] == team) + a[:, None] + (b if directed else a)
    found, x = [], np.zeros((n, n))
    for _ in range(waves + 1):
        x = np.triu(drawn := rng.logistic(size=(n, n)) < base + memory * x, 1) * 1.0
        x += np.tril(drawn, -1) if directed else x.T
        found.append(pd.DataFrame(x, people.index, people.index))
    return people, found[1:]


def panel(**design):
    people, waves = matrices(**design)
    return td.read_network(waves, people, waves=True)


def outcomes(before, names, i, j):
    """The possible (x_ij, x_ji) of the next wave, and their statistics by tergm's definition."""
    old, found = before.adjacency().toarray(), {}
    parts, plain = zip(*(name.split(":", 1) for name in names), strict=True)
    design, mutual = tie_design(before, plain), np.char.startswith(plain, "reciprocity")
    for new in itertools.product((0, 1), repeat=2) if before.directed else ((0, 0), (1, 1)):
        union, both = np.maximum(new, (old[i, j], old[j, i])), np.minimum(new, (old[i, j], old[j, i]))
        row = []
        for k, part in enumerate(parts):
            forth, back = union if part == "form" else both
            value = forth * design[i, j, k] + before.directed * back * design[j, i, k]
            row.append(
                (forth * back * design[i, j, k] if mutual[k] else value) * (-1 if part == "diss" else 1)
            )
        found[new] = row
    return found


def loglik(network, names):
    """L as a function of θ, for waves that all have the same people."""
    statistics, seen, allowed = [], [], []
    for before, after in itertools.pairwise(network.waves.values()):
        hidden, x = (
            {*map(tuple, before.unobserved), *map(tuple, after.unobserved)},
            after.adjacency().toarray(),
        )
        fixed = 0 * x if after.structural is None else after.structural.toarray()
        for i, j in {*itertools.combinations(range(network.n_nodes), 2)} - hidden:
            found = outcomes(before, names, i, j)
            statistics.append(list(found.values()))
            seen.append(list(found).index((x[i, j], x[j, i])))
            allowed.append(
                [not (fixed[i, j] and a != x[i, j] or fixed[j, i] and b != x[j, i]) for a, b in found]
            )
    statistics, barred = torch.tensor(statistics), ~torch.tensor(allowed)
    return lambda theta: (
        (statistics @ theta).masked_fill(barred, -np.inf).log_softmax(1)[range(len(seen)), seen].sum()
    )
