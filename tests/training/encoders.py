"""A small network with features, and two encoders of them."""

import numpy as np
import pandas as pd
import torch

import torchdyad as td

COLUMNS = [f"f{k}" for k in range(6)]
QUICK = {"groups": {"f": COLUMNS}, "activity": [], "lambdas": [0], "learn_epochs": 2, "progress": False}


def toy(n=120, seed=0, signal=True):
    """Four groups, noisy features, and ties mostly within a group; or at random."""
    rng = np.random.default_rng(seed)
    group = rng.integers(4, size=n)
    x = rng.normal(size=(4, 6))[group] + 0.7 * rng.normal(size=(n, 6))
    chances = np.where(group[:, None] == group, 24 / n, 1.5 / n) if signal else 8 / n
    pairs = np.argwhere(np.triu(rng.random((n, n)) < chances, 1))
    edges = pd.DataFrame(pairs, columns=["source", "target"])
    return td.read_network(edges, pd.DataFrame(x, columns=COLUMNS), directed=False)


class Tower(td.similarity.Cosine):
    def __init__(self):
        super().__init__()
        self.map = torch.nn.Linear(6, 4)

    def encode(self, x):
        return super().encode(self.map(x))


class Smooth(td.similarity.Similarity):
    """The mean of a node's neighbours. It leaves the comparison to the default."""

    def __init__(self):
        super().__init__()
        self.map = torch.nn.Linear(6, 8)

    def encode(self, x, edge_index):
        z = self.map(x)
        return z.index_add(0, edge_index[1], z[edge_index[0]])
