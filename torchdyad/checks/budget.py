"""How long a check may take unasked, and the cheaper fits that let a large network have one."""

from dataclasses import replace

import numpy as np

from torchdyad.engine.sums.regions import Sample
from torchdyad.fitting import cost
from torchdyad.messages import Message, count
from torchdyad.options import FitOptions
from torchdyad.results.estimates import Estimates
from torchdyad.support import thresholds

_TIMES_THE_FIRST_FIT = 2.5
# A sample must leave out at least seven dyads in eight.
_THINNING = 4
# The rivals of the selected terms are the next to enter the path: a quarter as many again, and these.
_FURTHER_RIVALS = 10
# Beside effects, the default's last digit would cost four times as long, and narrow an interval by 0.4%.
_MC_TOLERANCE = 0.1


def allowed_seconds(first: Estimates) -> float:
    """The time that each check may take. It rests on forecasts, so every machine makes the same checks."""
    problem = first.problem
    of_first = cost.seconds(problem.ties, problem.mixed or problem.fixed)
    return max(thresholds.CHECKED_SECONDS, _TIMES_THE_FIRST_FIT * of_first)


def with_check_tolerance(options: FitOptions) -> FitOptions:
    """The options of a check's fit, with a coarser default for chains that sample effects too."""
    samples_effects = options.mixed and options.closure is not False
    if samples_effects and options.mc_tolerance == FitOptions.mc_tolerance:
        return replace(options, mc_tolerance=_MC_TOLERANCE)
    return options


def on_a_sample(fit: Estimates, options: FitOptions) -> FitOptions | None:
    """The options for a sample of the dyads, and for the terms of ``fit`` with their rivals; or None."""
    partners = thresholds.ENOUGH_PARTNERS
    is_whole = len(fit.dyads) == 1 and not fit.estimate.path.learned
    is_thinned = Sample(_THINNING * partners).thins(fit.graph)
    if options.partners or not (is_whole and is_thinned and fit.family.binary):
        return None
    names_terms = options.formula or options.products or options.weights is not None
    if names_terms or options.focus or options.varying:
        return replace(options, partners=partners)
    return replace(options, partners=partners, exclude=[*options.exclude, *_far_terms(fit)])


def _far_terms(fit: Estimates) -> list[str]:
    """The terms of attributes that are neither selected nor among the next to enter the path."""
    path = fit.estimate.path
    near = fit.estimate.support.copy()
    most = 1.25 * near.sum() + _FURTHER_RIVALS
    for row in path.table.index:
        if (near | path.support(row)).sum() > most:
            break
        near |= path.support(row)
    of_attributes = np.array([term.role in ("homophily", *fit.graph.roles) for term in fit.terms.entries])
    return fit.names[of_attributes & ~near & ~fit.terms.offsets].tolist()


def sample_notice(first: Estimates, checked: Estimates) -> Message:
    """What a reader must know of a model that was ``checked`` on a sample."""
    text = f"To save time, the checks used a sample of {checked.settings['partners']} partners for each node"
    if left_out := len(first.names.difference(checked.names)):
        text += f", and left out {count(left_out, 'candidate')} far from being selected"
    text += ". The standard errors allow for the sample"
    if checked.settings["random_effects"]:
        text += ", but beside node effects it can overstate homophily by a few percent"
    return Message("checked_on_sample", f"{text}. To check on all dyads, set second_model=True.")
