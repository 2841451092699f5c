"""The small problem inside every step: a quadratic in p variables, plus the penalty."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ right, for a matrix that is positive definite but for rounding."""
    if not len(right):
        return right
    for jitter in (0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3, 1):
        damped = matrix + np.diag(jitter * np.abs(matrix.diagonal()) + 1e-300) if jitter else matrix
        _, solution, failed = lapack.dposv(damped, right)
        if not failed:
            return solution
    return np.full_like(right, np.nan)


def active_set(metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """argmin_x gradientᵀ(x − θ) + ½ (x − θ)ᵀ metric (x − θ) + Σ bounds_k |x_k|, with exact zeros.

    With the signs fixed the problem is linear. Each round solves it, and stops where a sign would change.
    """
    x = theta.copy()
    slope = gradient
    signs = np.sign(theta)
    free = bounds == 0
    for _ in range(10 * len(x) + 10):
        active = np.flatnonzero(free | (signs != 0))
        move = -solve(metric.take(active, 0).take(active, 1), (slope + bounds * signs)[active])
        crossing = ((x[active] + move) * signs[active] < 0) & ~free[active]
        if crossing.any():
            reach = -x[active[crossing]] / move[crossing]
            x[active] += reach.min() * move
            stopped = active[crossing][reach == reach.min()]
            x[stopped] = signs[stopped] = 0
            slope = gradient + metric @ (x - theta)
            continue
        x[active] += move
        slope = gradient + metric @ (x - theta)
        entering = (signs == 0) & ~free & (np.abs(slope) > bounds * (1 + 1e-12))
        if not entering.any():
            break
        signs[entering] = -np.sign(slope[entering])
    return x


def semismooth_newton(
    metric: np.ndarray,
    gradient: np.ndarray,
    theta: np.ndarray,
    value: Callable[[np.ndarray], float],
    prox: Callable[[np.ndarray, np.ndarray], np.ndarray],
    steps: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """The same problem for any convex penalty, known only by its value and its prox.

    It is Newton's method on the fixed point of the proximal gradient step, guarded by that step's
    own decrease of the objective. The prox is differentiated numerically, and taken to act group by group.
    """
    root = np.sqrt(steps)
    steps = steps / np.linalg.norm(metric * root * root[:, None], 2)
    together = groups[:, None] == groups
    place = np.tril(together, -1).sum(1)

    def advance(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        pushed = x - steps * (gradient + metric @ (x - theta))
        landed = prox(pushed, steps)
        move = landed - theta
        return pushed, landed, float(move @ (gradient + metric @ move / 2) + value(landed))

    x = theta
    first = None
    for _ in range(200):
        pushed, landed, _ = advance(x)
        residual = x - landed
        size = float(residual**2 @ (1 / steps))
        if first is None:
            first = size
        if size <= max(1e-14 * first, 1e-29 * float(x**2 @ (1 / steps))):
            break
        jacobian = np.zeros_like(metric)
        nudge = 1e-7 * (np.abs(pushed) + 1e-3 * root)
        for k in range(place.max() + 1):
            change = prox(pushed + nudge * (place == k), steps) - landed
            jacobian += (together & (place == k)) * change[:, None] / nudge
        identity = np.eye(len(x))
        system = identity - jacobian @ (identity - steps[:, None] * metric)
        newton = x - root * np.linalg.solve(system * root / root[:, None] + 1e-13 * identity, residual / root)
        bar = advance(landed)[2]
        tries = (landed + length * (newton - landed) for length in 0.5 ** np.arange(25))
        x = next((point for point in tries if advance(point)[2] <= bar + 1e-14 * abs(bar)), landed)
    return advance(x)[1]
