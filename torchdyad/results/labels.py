"""The names of a fit's model, estimator and standard errors, which stand beside each of its figures."""

import math
from typing import NamedTuple

from torchdyad.results.estimates import Estimates

_METHODS = {
    "exact": "maximum likelihood",
    "pseudo-likelihood": "maximum pseudo-likelihood",
    "mcmc": "maximum likelihood by MCMC",
}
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
    return (
        Words("log-odds", "odds ratio", "odds")
        if fit._model.family.binary
        else Words("log-rates", "rate ratio", "expected size")
    )


def has_closure(fit: Estimates) -> bool:
    """Whether a candidate term looks past the degrees of a pair."""
    return any(each.reach != 1 for each in fit._model.terms.dependence)


def is_mixed(fit: Estimates) -> bool:
    return bool(fit.settings["random_effects"] or fit._choice.blocks)


def is_shrunken(fit: Estimates) -> bool:
    return fit.lam > 0 and not fit._choice.refit


def is_sampled(fit: Estimates) -> bool:
    return fit._choice.mc_error is not None and fit.method != "mcmc"


def model(fit: Estimates) -> str:
    parts = [f"{'fixed' if fit._model.terms.absorbed else 'random'} node effects"] * bool(fit._choice.effects)
    parts += ["latent positions"] * (fit.network.latent is not None)
    parts += ["random intercepts of blocks"] * bool(fit._choice.blocks)
    if fit._model.terms.dependence:
        parts.append("closure" if has_closure(fit) else "degree terms")
    return " and ".join(parts + ["a limit on ties"] * bool(fit._model.terms.cap)) or "attributes alone"


def estimator(fit: Estimates) -> str:
    if not fit._model.family.binary:
        name = (
            "penalised Poisson pseudo-likelihood (shrunken)"
            if is_shrunken(fit)
            else "Poisson pseudo-maximum likelihood" + " on the selected terms" * (fit.lam > 0)
        )
    elif is_shrunken(fit):
        name = f"penalised {'likelihood' if fit.method == 'exact' else fit.method} (shrunken)"
    else:
        name = _METHODS[fit.method] + " on the selected terms" * (fit.lam > 0)
    return name + ", with Laplace's approximation" * is_mixed(fit) + ", from sampled dyads" * is_sampled(fit)


def errors(fit: Estimates) -> str:
    name = _ERRORS[fit._choice.cov_type] + " (sandwich)" * (fit.method == "pseudo-likelihood")
    name += f", with the {'random' if fit._choice.blocks else 'node'} effects integrated out" * is_mixed(fit)
    name += ", allowing for the positions being estimated" * (fit.network.latent is not None)
    return name + ", with the Monte Carlo error" * (fit.method == "mcmc")


def loglik(fit: Estimates) -> str:
    """With any Monte Carlo error. Empty if there is none."""
    error = f" ± {fit._choice.loglik_error:.2f}" * (fit.method == "mcmc")
    return "" if math.isnan(fit.llf) else f"{fit.llf:,.2f}{error}"


def title(fit: Estimates) -> str:
    return f"the model with {model(fit)}, by {estimator(fit)}"


def provenance(fit: Estimates, criteria: bool = True) -> str:
    """The estimator, the errors, and the measures of fit that hold for it."""
    if fit.method == "pseudo-likelihood":
        measures = "it has no AIC or BIC"
    elif not fit._model.family.binary:
        measures = f"the dispersion is {fit.dispersion:.3g}"
    elif fit.network.latent is not None:
        measures = f"log-likelihood {loglik(fit)} given the positions, and so no AIC or BIC"
    elif math.isnan(fit.llf):
        measures = "MCMC found no log-likelihood"
    else:
        measures = f"log-likelihood {loglik(fit)}"
        measures += f", AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f}" * (criteria and not is_shrunken(fit))
    return f"{estimator(fit)}; standard errors are {errors(fit)}; {measures}."
