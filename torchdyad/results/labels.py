"""The names of a fit's model, estimator and standard errors, which stand beside each of its figures."""

import math
from typing import NamedTuple

from torchdyad.messages import Message
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.results.estimates import Estimates
from torchdyad.support import thresholds

_ERRORS = {
    "dyadic": "dyadic-robust",
    "block": "clustered by block",
    "model": "model-based",
    "robust": "robust",
    "pair": "clustered by pair",
}


class Words(NamedTuple):
    """How a family's effects are spoken of."""

    scale: str
    ratio: str
    measure: str


def words(fit: Estimates) -> Words:
    if fit.family.binary:
        return Words("log-odds", "odds ratio", "odds")
    return Words("log-rates", "rate ratio", "expected size")


def is_shrunken(fit: Estimates) -> bool:
    return fit.lam > 0 and not fit.estimate.refit


def model(fit: Estimates) -> str:
    return fit.specification.describe()


def estimator(fit: Estimates) -> str:
    """What follows "the estimates are by"."""
    method = fit.estimate.method
    if is_shrunken(fit):
        name = f"{method.penalised} (shrunken)"
    elif fit.lam > 0:
        name = f"{method.name} on the selected terms"
    else:
        name = method.name
    clauses = [name, *method.qualifiers]
    if fit.estimate.sampled:
        clauses.append("from sampled dyads")
    return ", ".join(clauses)


def errors(fit: Estimates) -> str:
    """What follows "the standard errors are"."""
    method = fit.estimate.method
    name = _ERRORS[fit.estimate.cov_type]
    if method.error_kind:
        name += f" ({method.error_kind})"
    return ", ".join([name, *method.error_qualifiers])


def loglik(fit: Estimates) -> str:
    """The log-likelihood, with any Monte Carlo error. Empty if there is none."""
    if math.isnan(fit.llf):
        return ""
    if fit.estimate.loglik_error:
        return f"{fit.llf:,.2f} ± {fit.estimate.loglik_error:.2f}"
    return f"{fit.llf:,.2f}"


def title(fit: Estimates) -> str:
    return f"the model with {model(fit)}, by {estimator(fit)}"


def caveat_on_draws(fit: Estimates, effects: str) -> Message | None:
    """What a reader of networks drawn from this fit, with ``fitted`` or ``new`` effects, must know."""
    if not fit.estimate.method.has_likelihood:
        return Message(
            "pseudo_draws",
            "The networks are drawn at a pseudo-likelihood's estimates, which need not reproduce the "
            "observed ties or their closure, even if the model is right.",
        )
    sampled = [fitted for fitted in fit.estimate.effects if fitted.posterior is not None]
    if effects == "fitted" and any(len(fitted.values) > thresholds.MANY_EFFECTS for fitted in sampled):
        return Message(
            "many_effects_draws",
            "With so many random effects, MCMC corrects the estimates for a bias that stays in the nodes' "
            "own effects. Networks drawn with those may have too many ties and too much closure, even if "
            "the model is right.",
        )
    return None


def provenance(fit: Estimates, criteria: bool = True) -> str:
    """The estimator, the errors, and the measures of fit; with AIC and BIC if ``criteria``."""
    if not fit.family.binary:
        measures = f"the dispersion is {fit.dispersion:.3g}"
    elif math.isnan(fit.llf):
        measures = "it has no AIC or BIC"
    elif fit.specification.has(LatentPositions):
        measures = f"log-likelihood {loglik(fit)} given the positions, and so no AIC or BIC"
    else:
        measures = f"log-likelihood {loglik(fit)}"
        if criteria and not is_shrunken(fit):
            measures += f", AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f}"
    return f"{estimator(fit)}; standard errors are {errors(fit)}; {measures}."
