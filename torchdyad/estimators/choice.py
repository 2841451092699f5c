"""One point of a path, with its standard errors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.estimators.alignment import alignment_notices
from torchdyad.estimators.block_effects import BLOCKS_DIFFER, BlockIntercepts, block_notices
from torchdyad.estimators.covariance import degree_gaps, uncertainty
from torchdyad.estimators.leverage import narrow_notices
from torchdyad.estimators.node_effects import NodeEffects
from torchdyad.estimators.scoring import held_out_scores
from torchdyad.fitting import cost
from torchdyad.fitting.decays import best_decays
from torchdyad.fitting.dependence import obstacle_to_mcmc
from torchdyad.fitting.dispersion import true_loglik
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, listing
from torchdyad.optim import Penalty
from torchdyad.selection.path import Path
from torchdyad.selection.stages import partitions, require_blocks
from torchdyad.support import thresholds

_OVERDISPERSED, _DEGREES_VARY = 2.0, "Degrees vary"
_FEW_BLOCKS = 20
_PSEUDO = "These estimates are the pseudo-likelihood's."


@dataclass(frozen=True)
class Choice:
    """The estimates that a fit reports.

    Attributes:
        criterion: What chose the row; empty if the user named λ.
        theta: (p,), finite.
        infinite: (p,) ±1 where the estimate is infinite, else 0.
        covariance: (p, p), NaN for terms without a standard error.
        effects, blocks: The random effects of the nodes and of the blocks, if the model has them.
        mc_error: (p,) the part of the standard errors that MCMC or a sample of dyads adds, if any.
        holds_up: For each selected term, whether the model with random effects agrees, once that is checked.
        method: ``exact``, ``pseudo-likelihood`` or ``mcmc``. ``loglik`` is of that kind.
        decays: Those that are estimated. Their entries of ``theta`` are 0.
        loglik_error, trace: For MCMC, as in ``Simulated``.
        checked: The ``title`` of the checked model, and unless that is the refit, its ``estimates`` and
            ``errors``.
    """

    criterion: str
    row: int
    refit: bool
    cov_type: str
    theta: np.ndarray
    infinite: np.ndarray
    covariance: np.ndarray
    loglik: float
    held_out: dict[str, float] | None
    notices: list[str]
    effects: NodeEffects | None = None
    mc_error: np.ndarray | None = None
    holds_up: dict[str, bool] | None = None
    method: str = "exact"
    decays: list[float] = field(default_factory=list)
    loglik_error: float = 0.0
    trace: np.ndarray | None = None
    checked: dict[str, Any] | None = None
    blocks: BlockIntercepts | None = None

    def modes(self, network: Graph) -> np.ndarray | None:
        """(n, sides) all that the nodes add to their ties."""
        return _modes(network, self.effects, self.blocks)

    @property
    def blocks_differ(self) -> bool:
        return any(notice.startswith(BLOCKS_DIFFER) for notice in self.notices)

    @property
    def overdispersed(self) -> bool:
        return any(notice.startswith(_DEGREES_VARY) for notice in self.notices)


def choose(
    problem: Problem,
    path: Path,
    criterion: str | float,
    refit: bool,
    cov_type: str,
    penalty: Penalty | None = None,
    support: np.ndarray | None = None,
) -> Choice:
    """With a ``support``, those terms are refitted in place of the row's, and MCMC may leave L out."""
    wants_loglik = support is None
    row, names = path.best_row(criterion), problem.names
    notices: list[str] = []
    theta, loglik = path.thetas[row], float(path.table["loglik"][row])
    unpenalized = path.table["lambda"][row] == 0 and support is None and not path.decays
    refitted = refit or path.table["lambda"][row] == 0
    if support is None:
        support = path.support(row)
    else:
        theta = np.where(problem.model.terms.offsets, theta, theta * support)
    coupled, asked = problem.model.terms.couples(support), cov_type
    cov_type = "dyadic" if coupled and cov_type != "block" else cov_type
    if cov_type == "block":
        require_blocks(problem.network)
    infinite = np.where(unpenalized, path.separation.signs, 0)
    unsure = path.separation.within(support)
    problem.use(path.covariance)
    if refitted and path.decays:
        problem, decays, notices = best_decays(problem, support, theta)
        support = support | decays
    if refitted and not unpenalized and support.any():
        found = problem.maximum_likelihood("refit", support, start=theta)
        if not found.converged:
            raise InputError("The refit did not converge. Raise max_iter, or set refit=False.")
        theta, loglik, infinite = found.theta, found.loglik, found.separation.signs
        unsure = infinite != 0
        problem.use(found.covariance)
        if unsure.any():
            notices.append(
                f"The refit has no finite estimate for {listing(names[unsure], None)}. refit=False gives "
                "finite, shrunken values."
            )
    elif not refitted and (added := support & (theta == 0)).any():
        # The parents that the lasso left out come in without a penalty.
        weights = np.where(added, 0, np.where(support, path.weights * path.table["lambda"][row], np.inf))
        found = problem.optimum("parents", weights, penalty, theta, covariance=path.covariance)
        if not found.converged:
            raise InputError("The fit with the products' parents did not converge. Raise max_iter.")
        theta, loglik = found.theta, found.loglik
        support = path.support_of(theta, 1)

    covariance, sampling, effects, blocks = uncertainty(problem, theta, support, cov_type)
    weak = support & ~unsure & (covariance.diagonal() * problem.spreads**2 > 0.15)
    if not path.separation.complete and not refitted and weak.any():
        unsure |= (
            problem.plain.maximum_likelihood(
                "check", support, theta, limit=False, polish=False
            ).separation.signs
            != 0
        )
    if unsure.any() and not refitted:
        notices.append(
            f"The data set no bound on {listing(names[unsure], None)}. "
            "Only the penalty keeps such a term finite, so it has no interval."
        )
    unsure |= infinite != 0

    negative = support & ~unsure & ~(covariance.diagonal() > 0)
    if cov_type == "block":
        negative |= _intercepts(problem, support)
        notices += _block_notices(problem, negative)
    elif negative.any():
        notices.append(
            f"The dyadic variance of {listing(names[negative], None)} is negative, "
            "as happens in small networks, so there is no interval. Use cov_type='model'."
        )
    blank = ~support | unsure | negative
    covariance[blank] = covariance[:, blank] = np.nan
    theta = theta.copy()
    for k in problem.model.terms.decays:
        covariance[k] /= theta[k - 1] or np.nan
        covariance[:, k] /= theta[k - 1] or np.nan
        theta[k] = 0
    mc_error = (
        None if sampling is None else np.where(blank, np.nan, np.sqrt(np.maximum(sampling.diagonal(), 0)))
    )
    if mc_error is not None and (noisy := mc_error**2 > covariance.diagonal() / 3).any():
        notices.append(
            f"Much of the uncertainty of {listing(names[noisy], 30)} comes from the sample of dyads. Raise "
            "`partners`."
        )
    notices += narrow_notices(problem.model.terms, problem.network, support & ~unsure)
    notices += _variation_notices(problem, theta, effects, blocks, cov_type)

    notices += alignment_notices(problem.model.terms, problem.network, support)
    if problem.model.terms.dispersion:
        loglik = np.nan if problem.mixed else true_loglik(problem.ties, loglik)

    kept_out = partitions(problem.options, False).get("holdout")
    held_out = (
        None
        if kept_out is None
        else held_out_scores(problem.given(_modes(problem.network.persons, effects, blocks), kept_out), theta)
    )
    name = criterion if isinstance(criterion, str) else ""
    numbers = (
        name,
        row,
        refit,
        cov_type,
        theta,
        infinite,
        covariance,
        loglik,
        held_out,
        notices,
        effects,
        mc_error,
    )
    choice = Choice(*numbers, blocks=blocks, decays=list(problem.model.terms.decays.values()))
    if not coupled:
        return choice
    biased = [
        "Beside random node effects, a pseudo-likelihood gives closure some of what belongs to the nodes' "
        "differences. In simulations it was up to a tenth too high, and its interval often missed."
    ] * (problem.options.random_effects and problem.mixed)
    choice = replace(choice, method="pseudo-likelihood", notices=notices + biased)
    if not refitted or problem.options.estimate == "pseudo":
        return choice
    return _by_mcmc(problem, choice, support, support & ~unsure, asked, wants_loglik)


def _modes(network: Graph, effects: NodeEffects | None, blocks: BlockIntercepts | None) -> np.ndarray | None:
    if blocks is None:
        return effects.modes if effects else None
    return blocks.of_nodes(network) + (effects.modes if effects else 0)


def _variation_notices(
    problem: Problem,
    theta: np.ndarray,
    effects: NodeEffects | None,
    blocks: BlockIntercepts | None,
    cov_type: str,
) -> list[str]:
    """On the random effects that the model has, and on those that it lacks."""
    network = problem.network.persons
    notices = [notice for each in (effects, blocks) if each for notice in each.notices(network)]
    if effects and (blocks or network.blocks is None or effects.fixed):
        return notices
    gaps, variances = degree_gaps(problem.given(_modes(network, effects, blocks)), theta)
    spread = gaps @ gaps
    if (z := network.latent) is not None:
        # Positions that lie off the centre stand in for node effects, but do not keep idle terms out.
        spread += np.square(variances * ((z - z.mean(0)) @ z.mean(0))).sum()
    if not effects and (dispersion := spread / max(variances.sum(), 1e-12)) > _OVERDISPERSED:
        narrow = " and the intervals are too narrow" * (cov_type not in ("dyadic", "block"))
        notices.append(
            f"{_DEGREES_VARY} {dispersion:.1f} times as much as the model allows, so selected terms may be "
            f"spurious{narrow}. Fit with random_effects=True"
            + (
                "; cov_type='dyadic' widens the intervals, but mends nothing else."
                if narrow and not blocks
                else "."
            )
        )
    return notices if blocks else notices + block_notices(network, gaps, variances, effects)


def _by_mcmc(
    problem: Problem, choice: Choice, support: np.ndarray, free: np.ndarray, cov_type: str, loglik: bool
) -> Choice:
    """The MLE in place of the pseudo-likelihood's maximum; or that, with the reason."""
    from torchdyad.engine.mcmc.mle import NotConverged
    from torchdyad.estimators.simulated import simulated_mle

    def kept(why: str) -> Choice:
        return replace(choice, notices=[*choice.notices, f"{why} {_PSEUDO}"])

    options, seconds = problem.options, cost.mcmc_seconds(problem.network, int(free.sum()))
    if why := obstacle_to_mcmc(options, not problem.partition.whole, cov_type, problem.fixed):
        return kept(f"{why}.")
    if seconds > thresholds.MCMC_SECONDS and options.estimate == "auto":
        return kept(f"MCMC would take about {cost.in_words(seconds)}; to run it, set estimate='mle'.")
    if not free.any():
        return kept("No term has a finite estimate for MCMC to start from.")
    try:
        found = simulated_mle(problem, choice.theta, support, free, loglik)
    except NotConverged as error:
        return kept(f"MCMC found no MLE, as {error}. {error.remedy}")
    except InputError as error:
        if options.estimate == "mle":
            raise
        return kept(str(error))
    errors, slopes = np.where(free, found.errors, np.nan), list(problem.model.terms.decays)
    decays, found.theta[slopes] = found.theta[slopes].tolist(), 0
    lost = ["On the way to the model without dependence the chains ran off, so there is no log-likelihood."]
    return replace(
        choice,
        theta=found.theta,
        cov_type="model",
        covariance=found.covariance + np.diag(errors**2) + 0 * np.outer(errors, errors),
        loglik=found.loglik[0],
        notices=choice.notices + lost * bool(loglik and np.isnan(found.loglik[0])),
        mc_error=errors,
        method="mcmc",
        decays=decays,
        loglik_error=found.loglik[1],
        trace=found.trace,
    )


def _intercepts(problem: Problem, support: np.ndarray) -> np.ndarray:
    """The terms that one block alone decides.

    Its score is then zero, and clustering tells nothing of them.
    """
    own = np.array(
        [
            (term.role, term.subject) == ("block", problem.network.persons.blocks)
            for term in problem.model.terms.entries
        ]
    )
    return support & own


def _block_notices(problem: Problem, blank: np.ndarray) -> list[str]:
    blocks, notices = int(problem.network.persons.block_codes.max()) + 1, []
    if blocks < _FEW_BLOCKS:
        notices.append(
            f"With only {blocks} blocks, errors that are clustered by block are too small. Compare "
            "cov_type='dyadic'."
        )
    if blank.any():
        notices.append(
            f"Clustering by block gives no interval for {listing(problem.names[blank])}, which single blocks "
            "decide."
        )
    return notices
