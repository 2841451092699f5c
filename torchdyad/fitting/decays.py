"""The decays of geometrically weighted terms, at the maximum of the pseudo-likelihood.

θ·s(α + δ) is about θ·s(α) + θδ·s′(α). So a fit with the slope s′ as a further term is a Gauss–Newton step.
"""

from typing import NamedTuple

import numpy as np

from torchdyad.fitting.problem import Problem

# Beyond the greatest, the weights are those of a plain count.
_GREATEST, _LONGEST_STEP, _MOST_STEPS = 6.0, 0.5, 60


class Profiled(NamedTuple):
    """The problem at the best decays; the (p,) decays that are at a proper maximum; notices of the others."""

    problem: Problem
    estimated: np.ndarray
    notices: list[str]


def best_decays(first: Problem, support: np.ndarray, start: np.ndarray | None = None) -> Profiled:
    """For the model of the terms in ``support``."""
    places, problem = np.array(list(first.model.terms.decays), int), first
    decays, wanted = np.array(list(first.model.terms.decays.values())), support[places - 1]
    moving, longest, last = wanted & ~first.aliased[places], np.full(len(places), _LONGEST_STEP), 0 * decays
    free = support.copy()
    for step in range(_MOST_STEPS):
        free[places] = moving
        if not moving.any():
            break
        found = problem.maximum_likelihood("slope", free, start, limit=False)
        signs = found.separation.signs
        lost = moving & ((signs[places] != 0) | (signs[places - 1] != 0) | (not found.converged))
        moves = np.where(moving & ~lost, found.theta[places], 0) / (found.theta[places - 1] + 1e-300)
        lost |= (decays == 0) & (moves < 0) | (decays == _GREATEST) & (moves > 0) | (step == _MOST_STEPS - 2)
        if not lost.any() and np.abs(moves).max() < (1e-3 if problem.mixed else 1e-6):
            break
        longest = np.where(moves * last < 0, np.abs(last) / 2, longest)
        moving, last = moving & ~lost, np.clip(moves, -longest, longest) * ~lost
        decays, start = np.clip(decays + last, 0, _GREATEST), None if found.separation else found.theta.copy()
        if start is not None:
            start[places] = 0
        problem = first.of(first.model.terms.with_decays(decays.tolist()), f"decay {step + 1}")
    notices = [
        f"The data do not tell the decay of {first.names[k - 1]}, or put it at a bound. It is held at "
        f"{decay:.3g}, and has no interval. Choose one, with fixed=TRUE."
        for k, decay in zip(places[wanted & ~moving], decays[wanted & ~moving], strict=True)
    ]
    return Profiled(problem, free & ~support, notices)
