"""The networks that the benchmark fits."""

import numpy as np

import torchdyad as td
from experiments.common import config, data, deezer
from torchdyad.studies.features import draw_nodes


def paper(n):
    """A network from the paper's design, and its terms."""
    design = config("studies/paper.yaml")
    terms = {role: design[role] for role in ("homophily", "sender", "receiver")}
    terms["homophily"] |= dict.fromkeys(("v1", "v2"), td.similarity.Gaussian(1))
    nodes = draw_nodes(design["features"], n, np.random.default_rng(1))
    return td.simulate(nodes, design["theta"], **terms), terms


def popular_genres():
    """Deezer RO2000, undirected, with the genres that have 100 fans or more."""
    network = deezer("RO2000")
    fans = network.nodes["tags"].explode().value_counts()
    popular = set(fans.index[fans >= 100])
    tags = {
        user: [genre for genre in genres if genre in popular]
        for user, genres in network.nodes["tags"].items()
    }
    return td.read_network(network.edges, tags, directed=False)


def lazega():
    return td.read_network(data("lazega/friendship.csv"), data("lazega/nodes.csv"))


class Laplace(td.similarity.Similarity):
    """A user's similarity, with no low-rank form."""

    def forward(self, a, b):
        return (-(a - b.T).abs()).exp()


def continuous(n):
    """A sparse directed network on four normal columns, one of them under a user's similarity."""
    nodes = draw_nodes(dict.fromkeys("abcd", "normal"), n, np.random.default_rng(1))
    terms = {"homophily": {"a": "gaussian", "b": "gaussian", "c": "gaussian", "d": Laplace()}}
    theta = {
        "reciprocity": 2,
        "edges": -5.5,
        "homophily(a)": 1,
        "homophily(d)": 0.5,
        "sender(b)": 0.3,
        "receiver(c)": -0.3,
    }
    return td.simulate(nodes, theta, **terms), terms
