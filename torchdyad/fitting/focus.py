"""The terms that the user came to test, and those that stay in beside them."""

import numpy as np

from torchdyad.fitting.maximum import maximum_likelihood
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, listing, note

# A term that explains less of another's loading cannot move its estimate by much: left out at the z of 3
# at which BIC would select it, by 0.3 standard errors.
_LEAST_SHARE = 0.01


def always_estimated(problem: Problem) -> np.ndarray:
    """(p,) the terms in ``focus`` and in ``varying``, and the terms that predict those in ``focus``.

    Keeping the latter is the double selection of Belloni, Chernozhukov and Hansen (2014). Terms without a
    finite estimate are not among them, as only the penalty can hold those.
    """
    options = problem.options
    terms = problem.terms
    focus = terms.meant_by(options.focus, "focus") & problem.usable
    wanted = focus | terms.meant_by(options.varying, "varying") & problem.usable
    if not wanted.any() or options.lambdas == [0]:
        return wanted
    baseline = (terms.intercepts != 0) & problem.usable
    wanted |= _predicting(problem.reference, focus, baseline, problem.usable & ~terms.dependent)
    maximum = maximum_likelihood(problem.plain, "focus", wanted | baseline, {}, limit=False, polish=False)
    return wanted & (maximum.separation.signs == 0)


def focus_notices(problem: Problem) -> list[Message]:
    options = problem.options
    terms = problem.terms
    if not options.focus or options.lambdas == [0]:
        return []
    named = terms.meant_by([*options.focus, *options.varying], "focus")
    controls = problem.names[always_estimated(problem) & ~named]
    if not len(controls):
        return []
    text = (
        f"These terms go together with those in `focus`, and so stay in whatever their own effect: "
        f"{listing(controls, 12)}."
    )
    return [note("focus_controls", text, controls)]


def _predicting(
    information: np.ndarray, focus: np.ndarray, baseline: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """(p,) the ``candidates`` that explain the loading of a term in ``focus``, by forward selection."""
    kept = np.zeros(len(focus), bool)
    negligible = 1e-9 * information.diagonal()
    for target in np.flatnonzero(focus):
        given = baseline | focus
        given[target] = False
        factor = np.empty((len(focus), 0))
        for k in np.flatnonzero(given).tolist():
            factor = _swept(information, factor, k)
        for _ in range(int(candidates.sum())):
            variances = information.diagonal() - (factor**2).sum(1)
            covariances = information[target] - factor @ factor[target]
            is_open = candidates & ~focus & (variances > negligible)
            shares = np.where(is_open, covariances**2, 0) / np.maximum(variances * variances[target], 1e-300)
            if shares.max() < _LEAST_SHARE:
                break
            kept[shares.argmax()] = True
            factor = _swept(information, factor, int(shares.argmax()))
    return kept


def _swept(information: np.ndarray, factor: np.ndarray, k: int) -> np.ndarray:
    """The (p, m) Cholesky ``factor`` of the terms so far, with a column for the term ``k``."""
    column = information[k] - factor @ factor[k]
    return np.column_stack([factor, column / np.sqrt(column[k])])
