"""Tests of several terms at once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from torchdyad.messages import InputError, listing, unknown
from torchdyad.results.estimates import Estimates
from torchdyad.selection.stages import partitions


def wald_test(fit: Estimates, terms: str | Sequence[str]) -> pd.Series:
    """The χ² test that these selected terms are all zero."""
    names = []
    for name in [terms] if isinstance(terms, str) else terms:
        meant = [term.name for term in fit.terms.entries if name in (term.name, term.family)]
        if not meant:
            raise unknown("term", name, fit.names)
        names += [each for each in meant if each not in names]
    lacking = [name for name in names if np.isnan(fit.bse[name])]
    if lacking:
        raise InputError(
            f"{listing(lacking)}: not selected or not identified, so there is nothing to test. "
            "For a test of any terms, fit with lambdas=[0]."
        )
    z = (fit.params / fit.bse)[names].to_numpy()
    correlation = fit.cov_params().loc[names, names].to_numpy() / np.outer(fit.bse[names], fit.bse[names])
    if not names or np.linalg.eigvalsh(correlation)[0] <= 0:
        raise InputError(
            "These terms have no positive definite covariance. Test fewer, or use cov_type='model'."
        )
    statistic = float(z @ np.linalg.solve(correlation, z))
    return _chi_squared(statistic, len(names))


def lr_test(fit: Estimates, smaller: Estimates) -> pd.Series:
    """The likelihood-ratio test of a fit against a smaller one that is nested in it."""
    if not isinstance(smaller, Estimates):
        raise InputError(f"lr_test takes another Fit, not a {type(smaller).__name__}.")
    for each in (fit, smaller):
        if each.lam > 0 and not each.estimate.refit:
            raise InputError(
                "A likelihood ratio needs maximum likelihood, and these estimates are shrunken. "
                "Fit with lambdas=[0], or use select(refit=True)."
            )
        if each.estimate.method.no_ratio:
            raise InputError(f"{each.estimate.method.no_ratio} Use wald_test.")
        if each.estimate.cov_type != "model":
            raise InputError("A likelihood ratio trusts the model, as robust errors do not. Use wald_test.")
        if np.isnan(each.llf):
            raise InputError("One of the fits has no log-likelihood. Use wald_test.")
    if _dyads(fit) != _dyads(smaller):
        raise InputError(
            "The two fits are on other dyads. Give both the same network, nodes, `max_ties`, `holdout`, "
            "`partners` and `seed`."
        )
    df = len(fit.selected) - len(smaller.selected)
    larger = _values(fit)
    inner = _values(smaller)
    strangers = [name for name in inner if name not in larger or not np.allclose(inner[name], larger[name])]
    offsets = [{*each.names[each.terms.fixed != 0]} for each in (fit, smaller)]
    strangers += sorted(offsets[0] ^ offsets[1])
    if strangers or df <= 0:
        why = f"it differs in {listing(strangers)}" if strangers else "it has no fewer terms"
        raise InputError(f"The smaller fit is not nested in this one: {why}. Call lr_test on the larger fit.")
    return _chi_squared(max(2 * (fit.llf - smaller.llf), 0.0), df)


def _chi_squared(statistic: float, df: int) -> pd.Series:
    return pd.Series({"chi2": statistic, "df": df, "p_value": special.chdtrc(df, statistic)})


def _dyads(fit: Estimates) -> tuple:
    network = fit.graph
    problem = fit.problem
    labels = network.labels.to_numpy()
    same = tuple if network.directed else frozenset
    partition = partitions(problem.options, bool(fit.estimate.path.learned))["selection"]
    return (
        {*labels},
        {*map(same, labels[network.ties])},
        {*map(frozenset, labels[network.unobserved])},
        network.n_dyads,
        partition.whole or partition,
        problem.dyads.sample,
        fit.settings["max_ties"],
        fit.terms.absorbed,
        None if network.values is None else round(network.values.sum(), 6),
    )


def _values(fit: Estimates) -> dict[str, float]:
    """Each term's sum over the ties, as one name can stand for different similarities. Offsets are scaled."""
    fixed = fit.terms.fixed
    sums = fit.problem.ties.statistics * np.where(fixed != 0, fixed, 1) * fit.dispersion
    return {
        name: value
        for name, value, given in zip(fit.names, sums, fixed, strict=True)
        if given or name in fit.selected
    }
