"""Coverage of 95% intervals when nodes differ in unobserved ways: ``python -m experiments.coverage``."""

import numpy as np
import pandas as pd

import torchdyad as td
from experiments.common import save
from torchdyad.studies.features import draw_nodes

TERMS = {"homophily": ["x", "b"], "sender": ["x"], "receiver": ["b"]}
THETA = {
    "reciprocity": 1.5,
    "edges": -4.0,
    "homophily(x)": 1.0,
    "homophily(b)": 0.5,
    "sender(x)": 0.3,
    "receiver(b=1)": 0.5,
}


def coverage(n=150, replications=500):
    """By term: how often the MLE's interval holds the mean of all estimates, and how often the true θ.

    The two differ, because averaging over what is unobserved changes logistic coefficients.
    A missing interval counts as a miss.
    """
    tables = {}
    for seed in range(replications):
        nodes = draw_nodes({"x": "normal", "b": "bernoulli"}, n, np.random.default_rng([seed, 1]))
        fit = td.fit(
            td.simulate(nodes, THETA, heterogeneity=0.7, seed=seed, **TERMS), lambdas=[0], tol=1e-4, **TERMS
        )
        tables[seed, "model"], tables[seed, "dyadic"] = fit.table(), fit.select(cov_type="dyadic").table()
    table = pd.concat(tables, names=["seed", "cov_type"]).reset_index()
    table = table.assign(
        theta=table["term"].map(THETA), mean=table.groupby("term")["estimate"].transform("mean")
    )
    for name, target in (("coverage", "mean"), ("coverage_of_theta", "theta")):
        table[name] = table[target].between(table["ci_low"], table["ci_high"])
    return (
        table.groupby(["cov_type", "term"], sort=False)[["theta", "mean", "coverage", "coverage_of_theta"]]
        .mean()
        .reset_index()
    )


if __name__ == "__main__":
    save(coverage(), "coverage.csv")
