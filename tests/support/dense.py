"""The model written out dyad by dyad, from its definition and the terms' names alone."""

import math
import re

import numpy as np
import torch
from scipy import optimize


def tie_design(network, names):
    """(n, n, p): what each term adds to the logit of the tie i → j."""
    layers = [math.prod(_layer(network, part) for part in name.split(":")) for name in names]
    return np.stack([np.broadcast_to(layer, (network.n_nodes,) * 2) for layer in layers], -1).astype(float)


def _layer(network, name):
    role, column, level = re.fullmatch(r"(\w+)(?:\(([\w,]+)(?:=(.*))?\))?", name).groups()
    if column is None:
        return 1.0
    if role == "dyadic":
        return network.dyadic[column].toarray()
    if role == "mixing":
        ends = zip(column.split(",") * 2, level.split(","), strict=False)
        cell = np.outer(*(network.nodes[each].to_numpy() == value for each, value in ends))
        return cell if len(network.roles) > 1 else 1.0 * cell + cell.T * (not np.array_equal(cell, cell.T))
    v = network.nodes[column].to_numpy()
    if level is not None:
        v = np.array([level in cell if isinstance(cell, tuple) else cell == level for cell in v], float)
    if role != "homophily":
        first, second = {"sender": (1, 0), "receiver": (0, 1), "difference": (1, -1), "block": (1, 0)}.get(
            role, (1, 1)
        )
        return first * np.nan_to_num(v)[:, None] + second * np.nan_to_num(v)
    if level is None and v.dtype == float:
        return np.exp(-(((v[:, None] - v) / v.std(ddof=1)) ** 2))
    return v[:, None] == v


class Dense:
    """``statistics`` is (dyads, outcomes, p), and ``outcome`` says which one each dyad has."""

    def __init__(self, network, names, keep=None):
        hidden = {tuple(pair) for pair in network.unobserved}
        blocks = network.nodes[network.blocks].to_numpy() if network.blocks else np.zeros(network.n_nodes)
        pairs = [
            (i, j)
            for i, j in zip(*np.triu_indices(network.n_nodes, 1), strict=True)
            if (i, j) not in hidden
            and blocks[i] == blocks[j]
            and not (network.two_mode and network.second[i] == network.second[j])
        ]
        self.i, self.j = np.array(pairs if keep is None else [pair for pair in pairs if keep[pair]]).T
        design, x = tie_design(network, names), network.adjacency().toarray().astype(int)
        forth, back = design[self.i, self.j], design[self.j, self.i]
        mutual = np.array([name.startswith("reciprocity") for name in names])
        both, forth, back = forth + back * ~mutual, forth * ~mutual, back * ~mutual
        self.statistics = torch.tensor(
            np.stack([0 * forth, forth, back, both][: 4 if network.directed else 2], axis=1)
        )
        self.outcome = torch.tensor(x[self.i, self.j] + 2 * x[self.j, self.i] * network.directed)

    def probabilities(self, theta):
        return (self.statistics @ torch.as_tensor(theta)).softmax(1)

    def logliks(self, theta):
        return (
            (self.statistics @ torch.as_tensor(theta)).log_softmax(1).gather(1, self.outcome[:, None])[:, 0]
        )

    def loglik(self, theta):
        return self.logliks(theta).sum()

    def gradient(self, theta):
        return torch.func.grad(self.loglik)(torch.tensor(np.array(theta))).numpy()

    def information(self, theta):
        return -torch.autograd.functional.hessian(self.loglik, torch.tensor(np.array(theta))).numpy()

    def kkt(self, theta, bounds):
        """The largest violation of the lasso's optimality conditions."""
        theta, slope = np.asarray(theta), self.gradient(theta)
        return np.where(theta != 0, np.abs(slope - bounds * np.sign(theta)), np.abs(slope) - bounds).max()


class DenseMixed(Dense):
    """With node effects r, flattened to (n · sides,). ``ends`` is their design, like ``statistics``."""

    def __init__(self, network, names, covariance):
        super().__init__(network, names)
        self.n, self.sides = network.n_nodes, len(network.roles)
        one = torch.eye(self.n * self.sides, dtype=torch.float64).reshape(self.n, self.sides, -1)
        forth, back = one[self.i, 0] + one[self.j, -1], one[self.j, 0] + one[self.i, -1]
        self.ends = torch.stack([0 * forth, forth, back, forth + back][: 2 + 2 * network.directed], 1)
        self.precision = torch.kron(torch.eye(self.n), torch.tensor(np.linalg.inv(covariance)))

    def logs(self, theta, r):
        return (self.statistics @ torch.as_tensor(theta) + self.ends @ r).log_softmax(1)

    def joint(self, theta, r):
        return -self.logs(theta, r).gather(1, self.outcome[:, None]).sum() + r @ self.precision @ r / 2

    def spread(self, theta, r, design):
        """The information of a design's coefficients."""
        chances = self.logs(theta, r).exp()[..., None]
        centred = design - (chances * design).sum(1, keepdim=True)
        return (centred * chances).flatten(0, 1).T @ centred.flatten(0, 1)

    def objective(self, theta, r):
        """The joint value, with the log-determinant of each node's own block."""
        own = torch.kron(torch.eye(self.n), torch.ones(self.sides, self.sides))
        blocks = self.spread(theta, r, self.ends) * own + self.precision
        return self.joint(theta, r) + (blocks.logdet() - self.precision.logdet()) / 2

    def least(self, function, theta):
        def both(r):
            gradient, value = torch.func.grad_and_value(function, 1)(theta, torch.tensor(r))
            return float(value), gradient.numpy()

        start = np.zeros(self.n * self.sides)
        return torch.tensor(optimize.minimize(both, start, jac=True, method="BFGS", tol=1e-9).x)

    def schur(self, theta, r):
        """The information of θ with r integrated out, and the inverse of the whole information."""
        whole, p = self.spread(theta, r, torch.cat([self.statistics, self.ends], 2)), len(theta)
        whole[p:, p:] += self.precision
        inverse = whole.inverse()
        return inverse[:p, :p].inverse().numpy(), inverse.numpy()
