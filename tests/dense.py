"""The model written out dyad by dyad, from its definition and the terms' names alone."""

import re

import numpy as np
import torch
from scipy import optimize


def tie_design(network, names):
    """(n, n, p): what each term adds to the logit of the tie i → j."""
    n, layers = network.n_nodes, []
    for name in names:
        role, column, level = re.fullmatch(r"(\w+)(?:\((\w+)(?:=(.*))?\))?", name).groups()
        if column is None:
            layer = float(role == "edges")
        elif role == "dyadic":
            layer = network.dyadic[column].toarray()
        else:
            v = network.nodes[column].to_numpy()
            if level is not None:
                v = np.array(
                    [level in cell if isinstance(cell, tuple) else cell == level for cell in v], float
                )
            if role != "homophily":
                layer = (role != "receiver") * v[:, None] + (role != "sender") * v
            elif level is None and v.dtype == float:
                layer = np.exp(-(((v[:, None] - v) / v.std(ddof=1)) ** 2))
            else:
                layer = v[:, None] == v
        layers.append(np.broadcast_to(layer, (n, n)))
    return np.stack(layers, axis=-1).astype(float)


class Dense:
    """``statistics`` is (dyads, outcomes, p), and ``outcome`` says which one each dyad has."""

    def __init__(self, network, names, keep=None):
        hidden = {tuple(pair) for pair in network.unobserved}
        pairs = [
            pair for pair in zip(*np.triu_indices(network.n_nodes, 1), strict=True) if pair not in hidden
        ]
        self.i, self.j = np.array(pairs if keep is None else [pair for pair in pairs if keep[pair]]).T
        design, x = tie_design(network, names), network.adjacency().toarray().astype(int)
        forth, back = design[self.i, self.j], design[self.j, self.i]
        both = forth + back + (np.array(names) == "reciprocity")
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
        self.n, self.sides = network.n_nodes, 1 + network.directed
        one = torch.eye(self.n * self.sides, dtype=torch.float64).reshape(self.n, self.sides, -1)
        forth, back = one[self.i, 0] + one[self.j, -1], one[self.j, 0] + one[self.i, -1]
        self.ends = torch.stack([0 * forth, forth, back, forth + back][: 2 * self.sides], 1)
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
