"""Marginal effects: the estimates as changes in a tie's probability."""

import numpy as np
import pandas as pd

from torchdyad.estimators.covariance import marginal_slope
from torchdyad.messages import InputError
from torchdyad.results.estimates import Estimates
from torchdyad.results.wald import wald_table
from torchdyad.terms.terms import Term


def marginal_effects(fit: Estimates, alpha: float) -> pd.DataFrame:
    """Each selected term's estimate times the mean slope of a tie's probability in its logit."""
    if fit.graph.separated:
        raise InputError("Making and keeping ties have no common average pair. Report the odds ratios.")
    theta = fit.estimate.theta
    added = fit.estimate.added(fit.graph)
    problem = fit.problem.with_model(fit.specification, "") if fit.terms.decays else fit.problem
    slope, slope_gradient = marginal_slope(problem.given(added), theta)
    jacobian = slope * np.eye(len(theta))
    if added is None:
        jacobian += np.outer(theta, slope_gradient)
    variances = ((jacobian @ np.nan_to_num(fit.estimate.covariance)) * jacobian).sum(1)
    errors = pd.Series(variances, fit.names).where(fit.bse.notna() & (variances > 0)) ** 0.5
    table = wald_table((fit.params * slope).where(np.isfinite(fit.params)), errors, alpha)
    selected = set(fit.selected)
    return table.loc[
        [term.name for term in fit.terms.entries if term.name in selected and _acts_on_one_tie(term)]
    ]


def _acts_on_one_tie(term: Term) -> bool:
    """Whether a unit of the term is a change in one tie's logit."""
    return term.role not in ("edges", "decay") and not term.mutual and not term.asymmetric
