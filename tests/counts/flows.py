"""Made-up counts, and generalised linear models on a row for each tie."""

import numpy as np
import pandas as pd
from scipy import special

import torchdyad as td
from tests.support import networks
from tests.support.dense import tie_design

TERMS = {"homophily": ["team"], "sender": ["age"], "receiver": ["senior"], "activity": []}


def flows(n=24, seed=0, kind="directed", unit=1.0, **options):
    """Overdispersed counts among people who differ, with a covariate."""
    rng, people = np.random.default_rng(seed), networks.staff(n, seed)
    team, (a, b), gap = people["team"].to_numpy(), 0.4 * rng.normal(size=(2, n)), rng.random((n, n))
    gap = gap + gap.T
    means = np.exp(0.8 * (team[:, None] == team) - 0.7 * gap + a[:, None] + b)
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    kept = {"directed": i != j, "undirected": i < j, "two modes": (i < n // 3) & (j >= n // 3)}[kind]
    i, j, ids = i[kept], j[kept], people["id"].to_numpy()
    table = pd.DataFrame({"source": ids[i], "target": ids[j], "gap": gap[i, j]})
    table["size"] = unit * rng.poisson(means[i, j] * rng.gamma(2, 0.5, len(i)))
    options |= {"two_mode": True} if kind == "two modes" else {"directed": kind == "directed"}
    nodes = [people[: n // 3], people[n // 3 :]] if kind == "two modes" else people
    return td.read_network(table, nodes, weight="size", dyadic=["gap"], **options)


class Glm:
    """Newton's method on a dense design, with a column for each fixed effect."""

    def __init__(self, network, names, fixed=False):
        n, pairs = network.n_nodes, network.pairs_of(np.arange(network.n_nodes))
        self.i, self.j = pairs[(pairs[:, 0] < pairs[:, 1]) | network.directed].T
        self.y, self.p = network.adjacency()[self.i, self.j], len(names)
        first, second = np.eye(n)[self.i], np.eye(n)[self.j]
        effects = [first, second] if network.directed else [first + second]
        self.x = np.hstack([tie_design(network, names)[self.i, self.j], *effects * fixed])
        mean, beta = special.expit if network.values is None else np.exp, np.zeros(self.x.shape[1])
        for _ in range(45):
            self.means = mean(self.x @ beta)
            variances = self.means * (1 - self.means * (network.values is None))
            self.bread = np.linalg.pinv(self.x.T * variances @ self.x, 1e-13, hermitian=True)
            beta += (self.bread @ self.x.T @ (self.y - self.means)).clip(-2, 2)
        self.theta = beta[: self.p]

    def errors(self, cov_type):
        (i, j), scores = (self.i, self.j), self.x @ self.bread[:, : self.p] * (self.y - self.means)[:, None]
        shared = sum(a[:, None] == b for a in (i, j) for b in (i, j))
        together = {"robust": np.eye(len(i)), "pair": shared == 2, "dyadic": shared > 0}.get(cov_type)
        covariance = self.bread if together is None else scores.T @ together @ scores
        return np.sqrt(covariance.diagonal()[: self.p])
