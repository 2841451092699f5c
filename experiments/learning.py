"""What learned similarities gain, and what they cost: ``python -m experiments.learning [PART ...]``."""

import numpy as np
import pandas as pd
from scipy import special

import torchdyad as td
from experiments.common import config, over_seeds, run_parts

THETA = {"reciprocity": 1.0, "edges": -4.0, "homophily(truth)": 3.0}


def columns(x):
    return pd.DataFrame(x).add_prefix("x").assign(id=range(len(x)))


def against_truth(nodes, name, groups, similarity, seed):
    """The learned fit, and the held-out log-likelihoods of the fixed, learned and true similarities."""
    options = config(f"learning/{name}.yaml") | {"seed": seed, "progress": False}
    true = {"groups": groups, "homophily": {"truth": similarity}}
    network = td.simulate(nodes, THETA, seed=seed, sender=[], receiver=[], **true)
    variants = {"fixed": {"homophily": {"x": "gaussian"}}, "learned": {}, "true": true}
    fits = {key: td.fit(network, **options | change) for key, change in variants.items()}
    fixed, learned, best = scores = [fit.held_out["loglik"] for fit in fits.values()]
    return fits["learned"], {
        "seed": seed,
        **dict(zip(fits, scores, strict=True)),
        "gap_closed": (learned - fixed) / (best - fixed),
    }


def bandwidths(seed, n=400):
    """Ten normal columns, of which the first two drive the ties."""
    nodes = columns(np.random.default_rng([seed, 1]).normal(size=(n, 10)))
    fit, scores = against_truth(nodes, "bandwidths", {"truth": ["x0", "x1"]}, td.similarity.Gaussian(1), seed)
    found = fit.importance()["bandwidth"].sort_values()
    return scores | {
        "narrowest": " ".join(sorted(found.index[:2])),
        "second": found.iloc[1],
        "third": found.iloc[2],
    }


def rings(seed, n=400):
    """Points on three concentric rings, tied within their ring."""
    rng = np.random.default_rng([seed, 1])
    ring, angle = rng.integers(1, 4, n), rng.uniform(0, 2 * np.pi, n)
    nodes = columns(((ring + rng.normal(0, 0.08, n)) * [np.cos(angle), np.sin(angle)]).T).assign(ring=ring)
    return against_truth(nodes, "rings", {"truth": ["ring"]}, "match", seed)[1]


def embedding(width, rotated, n=300):
    """Held-out L where two directions among many columns drive the ties: two columns, or a mixture of all.

    The rotated columns have falling variances, as those of an encoder do.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, width))
    near = np.exp(-((x[:, None, :2] - x[:, :2]) ** 2).sum(2))
    ties = (rng.random((n, n)) < special.expit(3 * near - 4.5)) & ~np.eye(n, dtype=bool)
    if rotated:
        x = x / (1 + np.roll(np.arange(width), -4)) ** 0.75 @ np.linalg.qr(rng.normal(size=(width, width)))[0]
    network = td.read_network(ties, x)
    options = {
        "groups": {"x": list(network.nodes)},
        "sender": [],
        "receiver": [],
        "holdout": 0.2,
        "progress": False,
    }
    names = ("gaussian", "learned_gaussian", "mahalanobis", "neural")
    scores = {name: td.fit(network, homophily={"x": name}, **options).held_out["loglik"] for name in names}
    return {"columns": width, "rotated": rotated, **scores}


def noise(seed, learn_share, n=100):
    """Whether a neural similarity of columns that have no effect is selected."""
    nodes = columns(np.random.default_rng([seed, 1]).normal(size=(n, 5)))
    network = td.simulate(nodes, {"reciprocity": 1.0, "edges": -2.5}, seed=seed)
    fit = td.fit(network, **config("learning/noise.yaml"), learn_share=learn_share, seed=seed, progress=False)
    return "homophily(x)" in fit.selected


def selected_in_noise(seed):
    for share in (0.5, 1):
        yield {"learn_share": share, "selected": float(noise(seed, share))}


if __name__ == "__main__":
    run_parts(
        "learning",
        bandwidths=lambda: map(bandwidths, range(5)),
        rings=lambda: map(rings, range(5)),
        noise=lambda: over_seeds(selected_in_noise, 100, ["learn_share"]),
        embeddings=lambda: (embedding(width, rotated) for width in (64, 384) for rotated in (False, True)),
    )
