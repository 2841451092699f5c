"""Every network on a few nodes, with statistics written out by hand."""

import itertools

import numpy as np
from scipy import optimize, special

import torchdyad as td


class Enumeration:
    """``x`` holds all adjacency matrices (networks, n, n) in which no node sends more than ``most`` ties."""

    def __init__(self, n, directed, most=None):
        self.n, self.directed, self.team = n, directed, np.arange(n) % 2
        i, j = np.array(list((itertools.permutations if directed else itertools.combinations)(range(n), 2))).T
        x = np.zeros((2 ** len(i), n, n), np.int8)
        x[:, i, j] = np.arange(len(x))[:, None] >> np.arange(len(i)) & 1
        x = x if directed else x + x.transpose(0, 2, 1)
        self.x = x[x.sum(2).max(1) <= (most or n)]

    def statistics(self, x, decay):
        """Reciprocity if directed, edges, homophily and gwesp."""
        weights = np.exp(decay) * (1 - (1 - np.exp(-decay)) ** (x @ x))
        parts = [x * x.swapaxes(-1, -2) / 2] * self.directed
        parts += [x, x * (self.team[:, None] == self.team), x * weights]
        return np.stack([part.sum((-1, -2)) / (2 - self.directed) for part in parts], -1)

    def network(self, ties, **options):
        nodes = {"id": range(self.n), "team": np.array(["a", "b"])[self.team]}
        return td.read_network(ties, nodes, directed=self.directed, **options)

    def formula(self, gwesp="gwesp(0.5, fixed=TRUE)"):
        return f'edges + {"mutual + " * self.directed}nodematch("team") + {gwesp}'

    def mle(self, network):
        """θ, its standard errors and L, with any unobserved dyads summed over."""
        seen = np.ones((self.n, self.n), bool)
        seen[tuple(network.unobserved.T)] = seen[tuple(network.unobserved.T[::-1])] = False
        every = self.statistics(self.x, 0.5)
        agreeing = every[((self.x == network.adjacency().toarray()) | ~seen).all((1, 2))]

        def moments(s, theta):
            weights = special.softmax(s @ theta)
            return (
                special.logsumexp(s @ theta),
                weights @ s,
                (s - weights @ s).T * weights @ (s - weights @ s),
            )

        def loss(theta):
            return [a - b for a, b in zip(moments(every, theta), moments(agreeing, theta), strict=True)]

        theta = optimize.minimize(
            lambda at: tuple(loss(at)[:2]), np.zeros(every.shape[1]), jac=True, tol=1e-9
        ).x
        return theta, np.sqrt(np.linalg.inv(loss(theta)[2]).diagonal()), -loss(theta)[0]
