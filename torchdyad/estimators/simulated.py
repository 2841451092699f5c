"""The MLE by MCMC."""

from dataclasses import replace

import numpy as np

from torchdyad.estimators.analytic import PseudoLikelihood
from torchdyad.estimators.base import Estimate, Estimator, Method, Request
from torchdyad.fitting import cost
from torchdyad.messages import InputError, Message, note
from torchdyad.options.combinations import mcmc_conflicts
from torchdyad.support import thresholds

METHOD = Method(
    key="mcmc", name="maximum likelihood by MCMC", error_qualifiers=("with the Monte Carlo error",)
)


def _kept(why: str) -> Message:
    return Message("no_mle", f"{why} These estimates are the pseudo-likelihood's.")


class MonteCarlo(Estimator):
    def seconds(self, request: Request) -> float:
        return cost.mcmc_seconds(request.problem.network, int(request.support.sum()))

    def refusal(self, request: Request) -> Message | None:
        options = request.problem.options
        if not (request.dyad_dependent and request.unpenalised) or options.estimate == "pseudo":
            return note("not_needed", "MCMC was not asked for.")
        if request.model.effects:
            return _kept("MCMC takes no effects.")
        for reason in mcmc_conflicts(request.cov_type, not request.problem.partition.whole):
            return _kept(f"{reason}.")
        if options.estimate == "auto" and self.seconds(request) > thresholds.MCMC_SECONDS:
            return _kept(
                f"MCMC would take about {cost.in_words(self.seconds(request))}; to run it, set "
                "estimate='mle'."
            )
        return None

    def fit(self, request: Request) -> Estimate:
        from torchdyad.engine.mcmc.mle import NotConverged
        from torchdyad.estimators.simulated_mle import simulated_mle

        start = PseudoLikelihood().fit(request)
        problem = request.problem.with_model(request.model.at(start.parameters), "")
        free = start.support & (start.infinite == 0)
        try:
            found = simulated_mle(
                problem, start.theta, start.support, free, request.terms is None, request.checkpoints
            )
        except NotConverged as error:
            return replace(
                start, notices=[*start.notices, _kept(f"MCMC found no MLE, as {error}. {error.remedy}")]
            )
        except InputError as error:
            if problem.options.estimate == "mle":
                raise
            return replace(start, notices=[*start.notices, _kept(str(error))])
        errors, slopes = np.where(free, found.errors, np.nan), list(problem.terms.decays)
        decays = dict(zip(start.parameters.decays, found.theta[slopes].tolist(), strict=True))
        found.theta[slopes] = 0
        return replace(
            start,
            method=METHOD,
            parameters=replace(start.parameters, theta=found.theta, decays=decays),
            cov_type="model",
            covariance=found.covariance + np.diag(errors**2) + 0 * np.outer(errors, errors),
            loglik=found.loglik[0],
            loglik_error=found.loglik[1],
            mc_error=errors,
            sampled=False,
            trace=found.trace,
        )
