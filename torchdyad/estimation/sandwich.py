"""The information, and the variance of the score where that is another matrix."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.design.predictor import expand, pair_logits
from torchdyad.estimation.problem import Problem
from torchdyad.latent.effects import KnownEffects
from torchdyad.latent.passes import NodePasses
from torchdyad.latent.random import Posterior, RandomEffects
from torchdyad.model.loss import Loss
from torchdyad.sums.moments import SecondMoments
from torchdyad.sums.reductions import NodeSums


class Sandwich(NamedTuple):
    """Two (p, p) matrices that hold for some terms; the loss given any random effects; and those.

    ``variability`` is the ``information`` itself if the model is trusted.
    """

    information: np.ndarray
    variability: np.ndarray
    loss: Loss
    posterior: Posterior | None


def sandwich(problem: Problem, theta: np.ndarray, support: np.ndarray, cov_type: str) -> Sandwich:
    likelihood, block = problem.likelihood, np.ix_(support, support)
    loss, modes, posterior = likelihood.loss, problem.modes(theta), None
    if isinstance(loss.effects, RandomEffects) and modes is not None:
        posterior = loss.effects.posterior(loss.ties, likelihood.state_at(theta), modes, support)
        information, loss = np.zeros((len(theta), len(theta))), problem.given(modes)
        information[block] = posterior.information
    else:
        information = likelihood.information_of(theta, support)
    if cov_type == "model":
        return Sandwich(information, information, loss, posterior)
    if posterior and cov_type == "dyadic":
        variability = information.copy()
        variability[block] += _across_dyads(problem, theta, support, posterior)
    else:
        variability = _score_covariance(loss, theta, support, cov_type)
    return Sandwich(information, variability, loss, posterior)


def at_least(found: Sandwich, share: float, ridge: np.ndarray, support: np.ndarray) -> np.ndarray:
    """(2, p, p): both with a (p,) ``ridge``, the variability nowhere below a ``share`` of the information."""
    both, block = np.zeros((2, *found.information.shape)), np.ix_(support, support)
    information, variability = (each[block] + np.diag(ridge[support]) for each in found[:2])
    ratios, axes = linalg.eigh(variability, information)
    back = information @ axes
    both[0][block], both[1][block] = information, (back * np.maximum(ratios, share)) @ back.T
    return both


def _tied_scores(loss: Loss, theta: np.ndarray) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For the tied dyads, in pieces: their (2, m) ends, design (channels, m, p), outcomes and means."""
    dyads, (pairs, observed) = loss.dyads, loss.ties.tied
    basis, at = dyads.basis, expand(dyads.basis, dyads.basis.x.new_tensor(theta))
    assert isinstance(loss.effects, KnownEffects)
    for piece, phi in basis.of_pairs(pairs):
        logits = pair_logits(basis, at, pairs[piece]) + loss.effects.logits(dyads, pairs[piece])
        ends = torch.from_numpy(dyads.network.person[pairs[piece].T.copy()]).to(basis.device)
        yield (
            ends,
            phi @ basis.design,
            observed[piece].to(phi).T[..., None],
            dyads.family.means(logits).T[..., None],
        )


@torch.inference_mode()
def _score_covariance(loss: Loss, theta: np.ndarray, support: np.ndarray, cov_type: str) -> np.ndarray:
    """Σ_i T_i T_iᵀ − Σ_d s_d s_dᵀ, with s_d a dyad's score and T_i their sum at node i; or the same by block.

    Both sums are first taken as if no dyad were tied, which needs no adjacency, and then corrected at
    the ties.
    """
    dyads, at = loss.point(theta, support | (theta != 0), idle=False)
    family, basis = dyads.family, dyads.basis
    by_node = partial(NodeSums, designs=basis.design, sums=[(1, range(len(basis.design)))])
    expected, squares = dyads.sum(at, lambda _, means: [means, family.squares(means)], by_node, SecondMoments)
    at_nodes = -expected[0].T
    for ends, designs, *channels in _tied_scores(loss, theta):
        seen, mean = ((designs * each).sum(0) for each in channels)
        squares += (seen - mean).T @ (seen - mean) - mean.T @ mean
        at_nodes.index_add_(0, ends[0], seen).index_add_(0, ends[1], seen)
    if cov_type == "block":
        by_block = (
            pd.DataFrame(at_nodes.cpu().numpy() / 2)
            .groupby(dyads.network.persons.block_codes)
            .sum()
            .to_numpy()
        )
        return len(by_block) * np.cov(by_block.T).reshape(squares.shape)
    return (at_nodes.T @ at_nodes - squares).cpu().numpy()


@torch.inference_mode()
def _across_dyads(
    problem: Problem, theta: np.ndarray, support: np.ndarray, posterior: Posterior
) -> np.ndarray:
    """(k, k): the covariances between the scores of different dyads with a common node, under random effects.

    A term's design includes the response of the effects to it. The fitted effects have absorbed a part of
    each node's sum, which is added back.
    """
    loss, given = problem.likelihood.loss, problem.given(posterior.modes)
    dyads, terms = loss.effects.dyads(loss.ties, support | (theta != 0), idle=False), np.flatnonzero(support)
    basis, passes, response = dyads.basis, NodePasses(dyads), posterior.response
    at = dyads.predictor(theta, basis.x.new_tensor(posterior.modes.T))
    by_node = partial(NodeSums, designs=basis.design[:, :, terms], sums=[(1, range(len(basis.design)))])
    at_nodes = -(
        dyads.sum(at, lambda _, means: [means], by_node)[0][0] + passes.expected_effects(at, response)
    ).T
    squares: Tensor = at_nodes.new_zeros(len(terms), len(terms))
    for ends, designs, observed, means in _tied_scores(given, theta):
        added, designs = passes.of_pairs(response, ends), designs[:, :, terms]
        designs[: len(added)] += added
        seen = (designs * observed).sum(0)
        # Summed over the tied dyads alone, this has the expectation of all dyads' squared scores.
        squares += (seen - (designs * means).sum(0)).T @ seen
        at_nodes.index_add_(0, ends[0], seen).index_add_(0, ends[1], seen)
    return (at_nodes.T @ at_nodes - squares - squares.T).cpu().numpy() + posterior.absorbed
