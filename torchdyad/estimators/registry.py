"""Which estimator makes an estimate."""

from collections.abc import Sequence
from dataclasses import replace

from torchdyad.estimators.analytic import ANALYTIC
from torchdyad.estimators.base import Estimate, Estimator, Request
from torchdyad.estimators.monte_carlo import MonteCarlo
from torchdyad.estimators.varying import VaryingSlopes
from torchdyad.messages import InputError, Message, Severity

_OF_ONE_SLOPE = (MonteCarlo(), *ANALYTIC)


def _given_slopes(request: Request) -> Estimate:
    return estimate(request, _OF_ONE_SLOPE)


ESTIMATORS: tuple[Estimator, ...] = (VaryingSlopes(_given_slopes), *_OF_ONE_SLOPE)
"""In the order in which they are asked."""


def estimate(request: Request, estimators: Sequence[Estimator] = ESTIMATORS) -> Estimate:
    """The estimate of the first estimator that takes the request, and why a better one did not."""
    refusals: list[Message] = []
    for estimator in estimators:
        refusal = estimator.refusal(request)
        if refusal is None:
            result = estimator.fit(request)
            told = [each for each in refusals if each.severity > Severity.NOTE]
            return replace(result, notices=[*result.notices, *told])
        refusals.append(refusal)
    reasons = " ".join(dict.fromkeys(refusals))
    raise InputError(f"No estimator fits the model with {request.model.describe()}. {reasons}")
