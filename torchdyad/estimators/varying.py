"""The estimator of models with random slopes."""

from collections.abc import Callable
from dataclasses import replace

from torchdyad.estimators.base import Estimate, Estimator, Request
from torchdyad.fitting.slopes import fit_slopes
from torchdyad.messages import Message, note
from torchdyad.model.effects.slopes import RandomSlope


class VaryingSlopes(Estimator):
    """Finds the slopes' departures, and has the terms estimated beside them by ``others``.

    The terms were selected with one slope for all groups. They are always refitted.
    """

    def __init__(self, others: Callable[[Request], Estimate]) -> None:
        self.others = others

    def refusal(self, request: Request) -> Message | None:
        if request.model.has(RandomSlope):
            return None
        return note("not_needed", "No term varies.")

    def fit(self, request: Request) -> Estimate:
        model = request.model
        support = request.support
        slopes = [effect for effect in model.effects if isinstance(effect, RandomSlope)]
        slopes = [effect for effect in slopes if support[model.terms.names.index(effect.term)]]
        model = replace(
            model, effects=tuple(each for each in model.effects if not isinstance(each, RandomSlope))
        )
        problem = request.problem.with_model(model, "")
        if not slopes:
            return self.others(replace(request, problem=problem))
        fitted = fit_slopes(
            problem, slopes, support, request.path.thetas[request.row], request.path.variances
        )
        departures = {
            slope.term: each.values[:, 0] for slope, each in zip(slopes, fitted.effects, strict=True)
        }
        given = problem.with_model(model.with_departures(departures), "")
        estimate = self.others(replace(request, problem=given, refit=True, terms=support, with_loglik=False))

        notices = [notice for each in fitted.effects for notice in each.effect.notices(each, problem.network)]
        if request.dyad_dependent:
            text = (
                "The slopes, their SDs and the tests that they differ are by pseudo-likelihood, which tends "
                "to overstate differences. The terms were estimated given those slopes."
            )
            notices.append(Message("slopes_by_pseudo", text))
        method = replace(
            estimate.method,
            error_qualifiers=(*estimate.method.error_qualifiers, "allowing for the slopes"),
            no_ratio="Each fit has slopes of its own, so their likelihoods do not compare.",
        )
        return replace(
            estimate,
            method=method,
            loglik=float("nan"),
            covariance=estimate.covariance + fitted.covariance,
            effects=(*estimate.effects, *fitted.effects),
            parameters=replace(estimate.parameters, departures=departures),
            notices=[*estimate.notices, *notices],
        )
