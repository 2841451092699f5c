"""The decays of geometrically weighted terms, at the maximum of the pseudo-likelihood.

With α the decay, θ·s(α + δ) is about θ·s(α) + θδ·s′(α). So a fit with the slope s′ as a further term is a
Gauss–Newton step. In θ, each slope stands right after its term.
"""

from typing import NamedTuple

import numpy as np

from torchdyad.fitting.maximum import maximum_likelihood
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message
from torchdyad.model.parameters import Variances

# Beyond this decay, the weights are those of a plain count.
_GREATEST = 6.0
_LONGEST_STEP = 0.5
_MOST_STEPS = 60


class Profiled(NamedTuple):
    """The problem at the best decays; the (p,) decays that are at a proper maximum; notices of the others."""

    problem: Problem
    estimated: np.ndarray
    notices: list[Message]


def best_decays(
    first: Problem, support: np.ndarray, variances: Variances, start: np.ndarray | None = None
) -> Profiled:
    """The decays that maximise the likelihood of the (p,) terms in ``support``."""
    slopes = np.array(list(first.terms.decays), int)
    decays = np.array(list(first.terms.decays.values()))
    wanted = support[slopes - 1]
    moving = wanted & ~first.aliased[slopes]
    longest = np.full(len(slopes), _LONGEST_STEP)
    last_move = np.zeros(len(slopes))
    free = support.copy()
    problem = first
    for step in range(_MOST_STEPS):
        free[slopes] = moving
        if not moving.any():
            break
        maximum = maximum_likelihood(
            problem, "slope", free, variances if step == 0 else {}, start, limit=False
        )
        infinite = maximum.separation.signs != 0
        lost = moving & (infinite[slopes] | infinite[slopes - 1] | (not maximum.converged))
        moves = np.where(moving & ~lost, maximum.theta[slopes], 0) / (maximum.theta[slopes - 1] + 1e-300)
        at_bound = ((decays == 0) & (moves < 0)) | ((decays == _GREATEST) & (moves > 0))
        lost |= at_bound | (step == _MOST_STEPS - 2)
        if not lost.any() and np.abs(moves).max() < (1e-3 if problem.mixed else 1e-6):
            break
        turned_back = moves * last_move < 0
        longest = np.where(turned_back, np.abs(last_move) / 2, longest)
        moving = moving & ~lost
        last_move = np.where(lost, 0, np.clip(moves, -longest, longest))
        decays = np.clip(decays + last_move, 0, _GREATEST)
        start = None
        if not maximum.separation:
            start = maximum.theta.copy()
            start[slopes] = 0
        problem = first.with_terms(first.terms.with_decays(decays.tolist()), f"decay {step + 1}")
    held = wanted & ~moving
    notices = [
        Message(
            "decay_held",
            f"The data do not tell the decay of {name}, or put it at a bound. It is held at {decay:.3g}, and "
            "has no interval. Choose one, with fixed=TRUE.",
            [name],
        )
        for name, decay in zip(first.names[slopes[held] - 1], decays[held], strict=True)
    ]
    return Profiled(problem, free & ~support, notices)
