"""Small seeded networks."""

import numpy as np
import pandas as pd

import torchdyad as td

TRUTH = {
    "reciprocity": 1.5,
    "edges": -3.0,
    "homophily(age)": 1.5,
    "homophily(team)": 1.2,
    "sender(senior=True)": 0.7,
}


def staff(n=50, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "id": [f"n{k:02}" for k in range(n)],
        "age": rng.normal(40, 8, n).round(1),
        "team": rng.permutation(np.resize(["blue", "green", "red"], n)),
        "senior": rng.permutation(np.resize([True, False], n)),
    }
    return pd.DataFrame(columns)


def office(n=50, seed=0, directed=True):
    theta = TRUTH if directed else {"edges": -2.5, "homophily(age)": 1.5, "homophily(team)": 1.2}
    return td.simulate(staff(n, seed), theta, directed=directed, seed=seed)


def mixed(directed=True, n=24, seed=0, covariate=True, unobserved=True):
    """Random ties among nodes with every kind of column, many of them equal."""
    rng = np.random.default_rng(seed)
    kinds = staff(n // 2, seed).assign(
        tags=[tuple(tag for tag in "xyz" if rng.random() < 0.5) for _ in range(n // 2)]
    )
    nodes = kinds.iloc[np.r_[: n // 2, rng.integers(4, size=n - n // 2)]].assign(id=range(n))
    ties = rng.random((n, n)) < (0.3 if directed else 0.15)
    distance = rng.random((n, n))
    return td.read_network(
        ties & ~np.eye(n, dtype=bool),
        nodes,
        directed=directed,
        dyadic={"distance": distance if directed else distance + distance.T} if covariate else {},
        unobserved=[(0, 5), (7, 2), (n - 1, 3), (9, 5)] if unobserved else None,
    )


def uneven(n=40, seed=0, directed=True, sd=0.9):
    """The office, with sender and receiver effects that no attribute records."""
    theta = TRUTH if directed else {"edges": -2.5, "homophily(age)": 1.5, "homophily(team)": 1.2}
    return td.simulate(staff(n, seed), theta, directed=directed, heterogeneity=sd, seed=seed + 100)


KINDS = ["directed", "undirected", "merged", "blocks", "two modes", "two modes in blocks"]


def of_kind(kind):
    """A small network, and options that give it every kind of term that it can have."""
    products = ["homophily(age):homophily(team)", "homophily(senior):homophily(team)"]
    sided = ["sender(age):receiver(senior)", "sender(senior):homophily(age)", "homophily(team):receiver(age)"]
    mutual = [f"reciprocity:{term}" for term in ("homophily(age)", "homophily(team)", "activity(senior)")]
    if kind == "undirected":
        products += [
            "activity(age):dyadic(distance)",
            "activity(senior):activity(age)",
            "mixing(team):activity(age)",
        ]
        return mixed(False), {"mixing": ["team", "team:senior"], "products": products}
    options = {"mixing": ["team"], "difference": ["age"], "products": products + sided + mutual}
    if kind == "directed":
        return mixed(), options | {"products": [*options["products"], "dyadic(distance):sender(senior)"]}
    network = mixed(n=30, covariate=False, unobserved=False)
    if kind == "merged":
        return network, options
    nodes = network.nodes.assign(
        room=np.repeat([*"abcd"], [4, 19, 2, 5])[np.random.default_rng(0).permutation(30)]
    )
    if kind == "blocks":
        return td.read_network(network.edges, nodes, blocks="room", nonrespondents=[3]), options | {
            "block_terms": ["room"]
        }
    blocks = {"blocks": "room"} if "blocks" in kind else {}
    edges = network.edges.query("source < 12 <= target")
    network = td.read_network(edges, [nodes[:12], nodes[12:]], two_mode=True, **blocks)
    return network, options | {"products": products + sided, "mixing": ["team:senior"]}
