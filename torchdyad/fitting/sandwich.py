"""The information, and the variance of the score where that is another matrix."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.families import Family
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.latent.unknown import Posterior, UnknownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.information import strided
from torchdyad.engine.sums.moments import SecondMoments
from torchdyad.engine.sums.reductions import NodeSums
from torchdyad.fitting.jackknife import Leverage
from torchdyad.fitting.position_errors import from_positions
from torchdyad.fitting.problem import Problem
from torchdyad.model.parameters import Variances


class Sandwich(NamedTuple):
    """What the covariance of some terms is made of. The matrices are (p, p), and hold only for those terms.

    Attributes:
        information: That of θ, with any effects integrated out.
        variability: The variance of the score. It is the ``information`` itself if the model is trusted.
        loss: −L with any effects held at their modes.
        posterior: That of those effects.
        from_positions: The part of ``variability`` that comes from estimating latent positions, if any.
    """

    information: np.ndarray
    variability: np.ndarray
    loss: Loss
    posterior: Posterior | None
    from_positions: np.ndarray | None


def sandwich(
    problem: Problem,
    theta: np.ndarray,
    variances: Variances,
    support: np.ndarray,
    cov_type: str,
    jackknife: bool = False,
) -> Sandwich:
    """The information and the variance of the score of the (p,) terms in ``support``.

    Args:
        jackknife: Whether to take each residual of a count as if its dyad had been left out (HC3).
    """
    objective = problem.objective(variances)
    block = np.ix_(support, support)
    modes = problem.modes(theta, variances)
    loss = objective.loss
    posterior = None
    if isinstance(loss.effects, UnknownEffects) and modes is not None:
        posterior = loss.effects.posterior(loss.ties, objective.state_at(theta), modes, support)
        loss = problem.given(modes)
        information = np.zeros((len(theta), len(theta)))
        information[block] = posterior.information
    else:
        information = objective.information_of(theta, support)

    leverage = None
    if jackknife:
        inverse = np.zeros_like(information)
        inverse[block] = np.linalg.inv(information[block] + np.diag(problem.spreads[support] ** 2) / 100)
        leverage = Leverage(inverse, posterior.variances if posterior else None)
    if cov_type == "model":
        variability = information
    elif posterior and cov_type != "block":
        variability = information.copy()
        variability[block] += _beyond_the_model(
            problem, objective.loss, theta, support, posterior, cov_type, leverage
        )
    else:
        variability = _score_covariance(loss, theta, support, cov_type, leverage)

    widening = None
    if problem.network.persons.latent is not None and support.any():
        response = posterior.response if posterior else None
        widening = np.zeros_like(information)
        widening[block] = from_positions(loss, theta, support, information[block], response)
        variability = variability + widening
    return Sandwich(information, variability, loss, posterior, widening)


def at_least(moments: Sandwich, share: float, ridge: np.ndarray, support: np.ndarray) -> np.ndarray:
    """(2, p, p): both with a (p,) ``ridge``, the variability nowhere below a ``share`` of the information."""
    both = np.zeros((2, *moments.information.shape))
    block = np.ix_(support, support)
    information, variability = (each[block] + np.diag(ridge[support]) for each in moments[:2])
    ratios, axes = linalg.eigh(variability, information)
    back = information @ axes
    both[0][block], both[1][block] = information, (back * np.maximum(ratios, share)) @ back.T
    return both


def tied_means(loss: Loss, theta: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
    """For the tied dyads, in pieces: their (m, 2) pairs, and their (channels, m) outcomes and means."""
    dyads = loss.dyads
    (pairs, observed) = loss.ties.tied
    basis = dyads.basis
    at = expand(dyads.basis, dyads.basis.x.new_tensor(theta))
    assert isinstance(loss.effects, KnownEffects)
    for piece in basis.pieces(len(pairs)):
        logits = pair_logits(basis, at, pairs[piece]) + loss.effects.logits(dyads, pairs[piece])
        yield pairs[piece], observed[piece].to(logits).T, dyads.family.means(logits).T


def _tied_scores(loss: Loss, theta: np.ndarray) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """The same with their (2, m) persons and their design (channels, m, p)."""
    basis = loss.dyads.basis
    for pairs, observed, means in tied_means(loss, theta):
        ends = torch.from_numpy(basis.network.person[pairs.T.copy()]).to(basis.device)
        yield ends, next(basis.of_pairs(pairs))[1] @ basis.design, observed[..., None], means[..., None]


def _by_tie(dyads: DyadSum, support: np.ndarray, cov_type: str) -> bool:
    """Whether each direction of a dyad has a score of its own. A term of both leaves them only one."""
    terms = itertools.compress(dyads.model.terms.entries, support)
    return cov_type == "robust" and not any(term.mutual or term.asymmetric for term in terms)


def _tied_squares(family: Family, designs: Tensor, residuals: Tensor, means: Tensor, by_tie: bool) -> Tensor:
    """(k, k): what their outcomes add to the squared scores that these dyads would have if empty."""
    total = designs.new_zeros(*[designs.shape[2]] * 2)
    for sign, values in ((1, residuals), (-1, means)):
        for part in family.by_tie(values) if by_tie else [values]:
            scores = (designs * part).sum(0)
            total += sign * scores.T @ scores
    return total


@torch.inference_mode()
def _score_covariance(
    loss: Loss, theta: np.ndarray, support: np.ndarray, cov_type: str, leverage: Leverage | None
) -> np.ndarray:
    """Σ_i T_i T_iᵀ − Σ_d s_d s_dᵀ, with s_d a dyad's score and T_i their sum at node i; or the same by block.

    For ``pair`` it is the second sum alone, and for ``robust`` that sum by tie.

    Both sums are first taken as if no dyad were tied, which needs no adjacency, and then corrected at
    the ties.
    """
    dyads, at = loss.point(theta, support | (theta != 0), idle=False)
    family = dyads.family
    basis = dyads.basis
    by_node = partial(NodeSums, designs=basis.design, sums=[(1, range(len(basis.design)))])
    by_tie = _by_tie(dyads, support, cov_type)
    squared = family.squares_by_tie if by_tie else family.squares
    if clustered := cov_type in ("dyadic", "block"):
        expected, squares = dyads.sum(at, lambda _, means: [means, squared(means)], by_node, SecondMoments)
        at_nodes = -expected[0].T
    else:
        # A criterion needs the empty dyads' part no more exactly than an optimizer needs its metric.
        times = strided(dyads) if leverage else None
        (squares,) = dyads.sum(at, lambda _, means: [squared(means)], SecondMoments, times=times)
    for ends, designs, observed, means in _tied_scores(loss, theta):
        growth = leverage.inflation(family, ends, designs, means) if leverage else 1
        squares += _tied_squares(family, designs, growth * (observed - means), means, by_tie)
        if clustered:
            seen = (designs * observed).sum(0)
            at_nodes.index_add_(0, ends[0], seen).index_add_(0, ends[1], seen)
    if cov_type == "block":
        by_block = (
            pd.DataFrame(at_nodes.cpu().numpy() / 2)
            .groupby(dyads.network.persons.block_codes)
            .sum()
            .to_numpy()
        )
        return len(by_block) * np.cov(by_block.T).reshape(squares.shape)
    return (at_nodes.T @ at_nodes - squares if cov_type == "dyadic" else squares).cpu().numpy()


@torch.inference_mode()
def _beyond_the_model(
    problem: Problem,
    loss: Loss,
    theta: np.ndarray,
    support: np.ndarray,
    posterior: Posterior,
    cov_type: str,
    leverage: Leverage | None,
) -> np.ndarray:
    """(k, k): how far the score's variance is from the information, where nodes have effects.

    A term's design includes the response of the effects to it. Random effects have absorbed a part of each
    node's sum of scores, which is added back.
    """
    given = problem.given(posterior.modes)
    dyads = loss.effects.dyads(loss.ties, support | (theta != 0), idle=False)
    terms = np.flatnonzero(support)
    basis = dyads.basis
    family = dyads.family
    response = posterior.response
    at = dyads.predictor(theta, basis.x.new_tensor(posterior.modes.T))
    by_tie = _by_tie(dyads, support, cov_type)
    passes = NodePasses(dyads)
    wanted = torch.from_numpy(terms).to(basis.device)
    by_node = partial(NodeSums, designs=basis.design[:, :, terms], sums=[(1, range(len(basis.design)))])
    at_nodes = response.new_zeros(response.shape[2], len(terms))
    leverage = leverage._replace(terms=leverage.terms[np.ix_(terms, terms)]) if leverage else None
    if cov_type == "dyadic":
        at_nodes -= (
            dyads.sum(at, lambda _, means: [means], by_node)[0][0] + passes.expected_effects(at, response)
        ).T
    squares = NodePasses(dyads, family.squares_by_tie if by_tie else family.squares).quadratic(
        at, wanted, response
    )
    for ends, designs, observed, means in _tied_scores(given, theta):
        added = passes.of_pairs(response, ends)
        designs = designs[:, :, terms]
        designs[: len(added)] += added
        seen = (designs * observed).sum(0)
        growth = leverage.inflation(family, ends, designs, means) if leverage else 1
        squares += _tied_squares(family, designs, growth * (observed - means), means, by_tie)
        at_nodes.index_add_(0, ends[0], seen).index_add_(0, ends[1], seen)
    expected = passes.quadratic(at, wanted, response)
    if cov_type != "dyadic":
        return (squares - expected).cpu().numpy()
    return (at_nodes.T @ at_nodes - squares - expected).cpu().numpy() + posterior.absorbed * problem.mixed
