"""The optimizers, on a problem that has nothing to do with networks."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import special

from torchdyad.optim import GroupLasso, Lasso, Penalty, ProximalMinibatch, ProximalNewton

optimizers = pytest.mark.parametrize("kind", [ProximalNewton, ProximalMinibatch])


class Logistic:
    batches, resolution, curvature_cost = 5, 1e-12, 3.0

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(400, 6)) + rng.normal(size=(400, 1))
        self.y = rng.random(400) < special.expit(self.x @ [1, -1, 0, 0, 0.5, 0])

    def evaluate(self, theta, batch=None):
        rows = slice(None) if batch is None else slice(batch, None, self.batches)
        u = self.x[rows] @ theta
        return (np.logaddexp(0, u) - self.y[rows] * u).sum(), (special.expit(u) - self.y[rows]) @ self.x[rows]

    def curvature(self, theta, batch):
        x = self.x[batch :: self.batches]
        return x.T * (special.expit(x @ theta) * special.expit(-x @ theta)) @ x


def solved(kind, objective, start=0.0, **settings):
    theta = torch.full((6,), start, dtype=torch.float64)
    optimizer = kind([theta], objective, **settings)
    while not optimizer.finished:
        optimizer.step()
    assert optimizer.converged
    return theta.numpy()


@optimizers
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_the_solution_is_that_of_plain_proximal_gradient(kind, seed, start):
    objective, weights, right = Logistic(seed), np.array([0, 1, 2, 1, 0.5, 3]), np.zeros(6)
    step = 4 / np.linalg.norm(objective.x, 2) ** 2
    for _ in range(1500):
        pushed = right - step * objective.evaluate(right)[1]
        right = np.sign(pushed) * np.maximum(np.abs(pushed) - step * 8 * weights, 0)
    found = solved(kind, objective, start, lam=8, weights=weights)
    assert found == approx(right, abs=1e-7)
    assert list(found == 0) == list(right == 0)


def test_the_minibatch_optimizer_moves_on_every_minibatch():
    theta = torch.zeros(6, dtype=torch.float64)
    optimizer, seen = ProximalMinibatch([theta], Logistic(0), lam=1), set()
    for _ in range(5):
        optimizer.step()
        seen.add(theta.numpy().tobytes())
    assert len(seen) == 5
    assert isinstance(optimizer, torch.optim.Optimizer)


@optimizers
def test_group_lasso_meets_its_conditions(kind):
    objective = Logistic(0)
    theta = solved(kind, objective, lam=15, penalty=GroupLasso(), groups=[0, 0, 1, 1, 2, 2]).reshape(3, 2)
    slopes, norms = objective.evaluate(theta.ravel())[1].reshape(3, 2), np.linalg.norm(theta, axis=1)
    assert list(norms > 0) == [True, False, True]
    assert -slopes[::2] == approx(15 * theta[::2] / norms[::2, None], abs=1e-5)
    assert np.linalg.norm(slopes[1]) < 15


@optimizers
def test_a_penalty_needs_only_its_value_and_prox(kind):
    class Mine(Penalty):
        value, prox = Lasso.value, Lasso.prox

    assert solved(kind, Logistic(1), lam=8, penalty=Mine()) == approx(
        solved(kind, Logistic(1), lam=8), abs=1e-7
    )
