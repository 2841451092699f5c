"""The peers, on design matrices that are built here and not timed.

glum and glmnet return seconds, weights and a path.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special


def paper_design(network):
    """X and y over all ordered pairs, with columns in the order of torchdyad's terms."""
    v = network.nodes.to_numpy()
    i, j = np.nonzero(~np.eye(len(v), dtype=bool))
    columns = [np.exp(-((v[i, :2] - v[j, :2]) ** 2)), v[i, 2:] == v[j, 2:], np.abs(v[i]), np.abs(v[j])]
    return np.asfortranarray(np.hstack(columns)), network.adjacency().toarray()[i, j]


def genre_design(network):
    """X and y over all unordered pairs."""
    tags = network.nodes["tags"]
    genres = sorted(set(tags.explode().dropna()), key=str.casefold)
    v = np.array([[genre in liked for genre in genres] for liked in tags], dtype=np.int8)
    i, j = np.triu_indices(len(v), 1)
    return np.hstack([v[i] == v[j], v[i] + v[j]]).astype(float, order="F"), network.adjacency().toarray()[
        i, j
    ]


def kkt(x, y, lambdas, weights, path):
    """The largest violation of the optimality conditions on a path, in units of the summed log-likelihood."""
    gradients, bounds = np.zeros(path.shape), np.outer(lambdas, np.r_[0, weights])
    for start in range(0, len(y), 5000):
        block, ties = x[start : start + 5000], y[start : start + 5000]
        residuals = special.expit(path[:, :1] + path[:, 1:] @ block.T) - ties
        gradients += np.c_[residuals.sum(1), residuals @ block]
    return np.where(path != 0, np.abs(gradients + bounds * np.sign(path)), np.abs(gradients) - bounds).max()


def glum(x, y, lambdas):
    from glum import GeneralizedLinearRegressor

    settings = {"family": "binomial", "gradient_tol": 1e-8}
    start = time.perf_counter()
    weights = 1 / np.abs(GeneralizedLinearRegressor(alpha=0, **settings).fit(x, y).coef_)
    model = GeneralizedLinearRegressor(
        alpha_search=True, alphas=lambdas / len(y), l1_ratio=1, P1=weights, **settings
    ).fit(x, y)
    return time.perf_counter() - start, weights, np.c_[model.intercept_path_, model.coef_path_]


def glmnet(x, y, lambdas):
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (("x", x.T), ("y", y), ("lambda", lambdas)):
            array.tofile(Path(folder, name))
        seconds, weights, path = np.split(_in_r("glmnet.R", folder), [1, 1 + x.shape[1]])
    return seconds[0], weights, path.reshape(len(lambdas), -1)


def ergmx(graph, formula):
    """The MLE, by MCMC if need be."""
    from ergmx import ergm

    return np.array(list(ergm(graph, formula, seed=1).coef.values()))


def glmmtmb(network):
    """Seconds, and the estimates of the true terms of ``workloads.hidden``."""
    i, j = np.nonzero(~np.eye(network.n_nodes, dtype=bool))
    x1, x2, b1, b2, b3, b4 = network.nodes[["x1", "x2", "b1", "b2", "b3", "b4"]].to_numpy(float).T
    columns = [np.exp(-(((x1[i] - x1[j]) / x1.std(ddof=1)) ** 2)), b1[i] == b1[j], b2[i] == b2[j]]
    pairs = pd.DataFrame(np.column_stack([*columns, x2[i], b3[i], b4[j]])).add_prefix("X")
    with tempfile.TemporaryDirectory() as folder:
        pairs.assign(y=network.adjacency().toarray()[i, j], i=i, j=j).to_csv(
            Path(folder, "pairs.csv"), index=False
        )
        result = _in_r("glmmtmb.R", folder)
    return result[0], result[1:]


def ergm(network, formula):
    """Seconds, and the MLE of an undirected network."""
    with tempfile.TemporaryDirectory() as folder:
        network.edges.to_csv(Path(folder, "ties.csv"), index=False)
        network.nodes.to_csv(Path(folder, "nodes.csv"))
        Path(folder, "formula.txt").write_text(formula + "\n", "utf-8")
        result = _in_r("ergm.R", folder)
    return result[0], result[1:]


def tergm(network, formula):
    """Seconds, and the MLE of waves whose attributes do not change."""
    with tempfile.TemporaryDirectory() as folder:
        pd.concat({name: wave.edges for name, wave in network.waves.items()}, names=["wave"]).droplevel(
            1
        ).to_csv(Path(folder, "ties.csv"))
        next(iter(network.waves.values())).nodes.to_csv(Path(folder, "nodes.csv"))
        Path(folder, "formula.txt").write_text(formula + "\n", "utf-8")
        result = _in_r("tergm.R", folder)
    return result[0], result[1:]


def lme4(network, columns):
    """The SD of the blocks' intercepts, beside homophily by sex and these attributes of the blocks."""
    i, j = network.pairs_of(np.arange(network.n_nodes)).T
    nodes, sex = network.nodes, network.nodes["sex"].to_numpy()
    pairs = nodes[columns].iloc[i].assign(block=network.block_codes[i], same=1 * (sex[i] == sex[j]))
    with tempfile.TemporaryDirectory() as folder:
        cells = pairs.assign(tie=network.adjacency()[i, j]).groupby(list(pairs))["tie"]
        cells.agg(ties="sum", pairs="size").to_csv(Path(folder, "cells.csv"))
        return _in_r("lme4.R", folder)[0]


def lme4_slope(pairs):
    """The SD among rooms of the slope of ``same``, from a table with that, the ``room`` and the ``tie``."""
    with tempfile.TemporaryDirectory() as folder:
        cells = pairs.groupby(["room", "same"])["tie"]
        cells.agg(ties="sum", pairs="size").to_csv(Path(folder, "cells.csv"))
        return _in_r("lme4_slope.R", folder)[0]


def _in_r(script, folder):
    subprocess.run(["Rscript", Path(__file__).with_name(script).absolute()], cwd=folder, check=True)
    return np.fromfile(Path(folder, "result"))
