"""The estimators that maximise a sum over dyads. They differ only in what that sum is."""

from dataclasses import replace

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.estimators.alignment import alignment_notices
from torchdyad.estimators.base import Estimate, Estimator, Method, Request
from torchdyad.estimators.covariance import uncertainty
from torchdyad.estimators.intervals import Intervals, intervals_of
from torchdyad.estimators.leverage import narrow_notices
from torchdyad.estimators.point import Point, point_of
from torchdyad.estimators.scoring import held_out_scores
from torchdyad.estimators.variation import unexplained_notices
from torchdyad.fitting.dispersion import true_loglik
from torchdyad.messages import Message, note, serious
from torchdyad.model.effects.base import Effect, FittedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.model.model import Model
from torchdyad.model.parameters import Parameters
from torchdyad.selection.shares import partitions

# Laplace's approximation is poor past this share of nodes without ties, if the SD is this wide.
_MANY_ALONE = 0.4
_WIDE_SD = 2.0
_FEW_TIES_A_BLOCK = 5


class Exact(Estimator):
    """Maximum likelihood for independent dyads, with fixed node effects or without."""

    takes: tuple[type[Effect], ...] = (FixedNodeEffects,)

    def refusal(self, request: Request) -> Message | None:
        if request.dyad_dependent:
            return note("dyad_dependent", "Its ties depend on each other.")
        return self.refused_effect(request.model)

    def refused_effect(self, model: Model) -> Message | None:
        for effect in model.effects:
            if not isinstance(effect, self.takes):
                return note("other_effect", f"Not every estimator takes {effect.title}.", [effect.name])
        return None

    def method(self, model: Model) -> Method:
        """The words for this estimator of this model."""
        if model.family.binary:
            return Method(key="exact", name="maximum likelihood")
        return Method(
            key="exact",
            name="Poisson pseudo-maximum likelihood",
            penalised="penalised Poisson pseudo-likelihood",
        )

    def cov_type(self, asked: str) -> str:
        """The kind of standard errors that it gives for the kind that is ``asked`` for."""
        return asked

    def caveats(self, estimate: Estimate, network: Graph) -> list[Message]:
        """Notices on where this estimator is poor."""
        return []

    def fit(self, request: Request) -> Estimate:
        cov_type = self.cov_type(request.cov_type)
        point = point_of(request)
        problem = point.problem
        network = point.problem.network
        spread = uncertainty(problem, point.theta, point.variances, point.support, cov_type)
        intervals = intervals_of(request, point, spread, cov_type)
        estimate = _estimate(request, point, intervals, self.method(request.model), cov_type, spread.effects)

        added = estimate.added(network)
        notices = point.notices + intervals.notices
        notices += narrow_notices(problem.terms, network, point.support & ~intervals.unbounded)
        for fitted in spread.effects:
            notices += fitted.effect.notices(fitted, network.persons)
        notices += unexplained_notices(problem, estimate)
        notices += alignment_notices(problem.terms, network, point.support)
        notices += self.caveats(estimate, network.persons)
        held_out = None
        if kept_out := partitions(problem.options, False).get("holdout"):
            held_out = held_out_scores(problem.given(added, kept_out), estimate.theta)
        return replace(estimate, notices=notices, held_out=held_out)


class Laplace(Exact):
    """The same with random effects of nodes or blocks, which Laplace's approximation integrates out."""

    takes: tuple[type[Effect], ...] = (*Exact.takes, RandomNodeEffects, BlockIntercepts)

    def method(self, model: Model) -> Method:
        method = super().method(model)
        if not model.random_effects:
            return method
        whose = "random" if model.has(BlockIntercepts) else "node"
        return replace(
            method,
            qualifiers=("with Laplace's approximation",),
            error_qualifiers=(f"with the {whose} effects integrated out",),
            no_ratio=(
                "With random effects each fit has its own Σ, by REML, so their likelihoods do not compare."
            ),
            sentence="The random effects were integrated out by Laplace's approximation, and their variances "
            "estimated by REML.",
        )

    def caveats(self, estimate: Estimate, network: Graph) -> list[Message]:
        notices = []
        if (nodes := estimate.effect(RandomNodeEffects)) and network.values is None:
            adjacency = network.adjacency()
            alone = max((adjacency.sum(axis) == 0).mean() for axis in (0, 1))
            if alone > _MANY_ALONE and nodes.spread.max() > _WIDE_SD:
                text = (
                    f"{alone:.0%} of the nodes send or receive no tie, and their effects vary widely. "
                    "Laplace's approximation then overstates the SDs and understates `edges`. Do not report "
                    "those; effects of pairs, such as homophily, are much less affected."
                )
                notices.append(serious("sds_overstated", text))
        if blocks := estimate.effect(BlockIntercepts):
            ties = np.median(np.bincount(network.block_codes, network.degrees)) / 2
            if ties < _FEW_TIES_A_BLOCK and blocks.spread[0] > 0.3:
                text = (
                    f"Half of the blocks have at most {ties:g} ties. The SD of their intercepts is then "
                    "understated, and `edges` is nearer to zero than it should be."
                )
                notices.append(Message("block_sd_understated", text))
        return notices


class Variational(Laplace):
    """The same given latent positions, which were fitted variationally. The errors allow for that."""

    takes = (*Laplace.takes, LatentPositions)

    def method(self, model: Model) -> Method:
        return given_positions(super().method(model), model)


class PseudoLikelihood(Variational):
    """The maximum of Σ log P(dyad | all other dyads), for ties that depend on each other."""

    def refusal(self, request: Request) -> Message | None:
        return self.refused_effect(request.model)

    def method(self, model: Model) -> Method:
        method = super().method(model)
        sentence = "The reported estimates are by maximum pseudo-likelihood (Strauss and Ikeda, 1990)."
        return replace(
            method,
            key="pseudo-likelihood",
            name="maximum pseudo-likelihood",
            penalised="penalised pseudo-likelihood",
            error_kind="sandwich",
            has_likelihood=False,
            no_ratio="A likelihood ratio needs likelihoods, and one fit has a pseudo-likelihood.",
            sentence=f"{sentence} {method.sentence}".strip(),
            references=(
                "Strauss, D., and Ikeda, M. (1990). Pseudolikelihood estimation for social networks. Journal "
                "of the American Statistical Association, 85(409), 204–212.",
            ),
        )

    def cov_type(self, asked: str) -> str:
        """Its information understates the variance of its score, so the errors are always a sandwich."""
        return "block" if asked == "block" else "dyadic"

    def caveats(self, estimate: Estimate, network: Graph) -> list[Message]:
        notices = super().caveats(estimate, network)
        if estimate.effect(RandomNodeEffects):
            text = (
                "Beside random node effects, a pseudo-likelihood misjudges closure, and its interval often "
                "misses. It was too high on small networks, and too low on Deezer's large one."
            )
            notices.append(serious("closure_overstated", text))
        return notices


ANALYTIC = (Exact(), Laplace(), Variational(), PseudoLikelihood())


def given_positions(method: Method, model: Model) -> Method:
    """The words of a method for a model that may have latent positions."""
    if not model.has(LatentPositions):
        return method
    return replace(
        method,
        error_qualifiers=(*method.error_qualifiers, "allowing for the positions being estimated"),
        no_ratio="Each fit has positions of its own, so their likelihoods do not compare.",
    )


def _estimate(
    request: Request,
    point: Point,
    intervals: Intervals,
    method: Method,
    cov_type: str,
    effects: tuple[FittedEffect, ...],
) -> Estimate:
    """The numbers of an estimate, without its notices and held-out scores."""
    problem = point.problem
    theta = point.theta.copy()
    theta[list(problem.terms.decays)] = 0
    loglik = point.loglik
    if problem.terms.dispersion:
        loglik = np.nan if problem.mixed else true_loglik(problem.ties, loglik)
    return Estimate(
        method=method,
        path=request.path,
        row=request.row,
        criterion=request.criterion if isinstance(request.criterion, str) else "",
        refit=request.refit,
        support=point.support,
        parameters=Parameters.at(problem.terms, theta, point.variances),
        infinite=point.infinite,
        covariance=intervals.covariance,
        cov_type=cov_type,
        loglik=loglik,
        effects=effects,
        mc_error=intervals.sampling_error,
        sampled=intervals.sampling_error is not None,
    )
