"""Covariances and marginal effects, all by tiles."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.estimation.problem import Problem
from torchdyad.inference.node_effects import NodeEffects
from torchdyad.model import Likelihood
from torchdyad.model.mixed import MixedLikelihood
from torchdyad.model.potentials import pair_logits
from torchdyad.model.sums import NodeSums
from torchdyad.model.tiles import Tile


class Uncertainty(NamedTuple):
    """The (p, p) covariance, zero outside the support; what sampling adds to it; any random effects."""

    covariance: np.ndarray
    sampling: np.ndarray | None
    effects: NodeEffects | None


def uncertainty(problem: Problem, theta: np.ndarray, support: np.ndarray, cov_type: str) -> Uncertainty:
    likelihood, effects = problem.likelihood, None
    if isinstance(likelihood, MixedLikelihood):
        modes = likelihood.modes(theta)
        information, variances, response = likelihood.uncertainty(theta, modes)
        inverse = _inverse(information, problem.reference, support)
        # An effect is uncertain given θ, and moves with θ.
        spread = variances.diagonal(0, 1, 2) + (np.tensordot(response, inverse, 1) * response).sum(2)
        effects = NodeEffects.of(
            problem.network, likelihood.covariance, modes, np.sqrt(np.maximum(spread, 0))
        )
        likelihood = problem.given(effects.modes)
    else:
        inverse = _inverse(likelihood.information_of(theta, support), problem.reference, support)
    merged = likelihood.merged_by(support | (theta != 0), others=False)
    full = inverse if cov_type == "model" else inverse @ score_covariance(merged, theta, cov_type) @ inverse
    sampling = inverse @ sampling_covariance(likelihood, theta) @ inverse if likelihood.sample else None
    return Uncertainty(full if sampling is None else full + sampling, sampling, effects)


def _inverse(information: np.ndarray, reference: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Taken against the null information, so that a separated direction spoils no other."""
    full, block = np.zeros_like(information), np.ix_(support, support)
    if support.any():
        unit = reference.diagonal()[support] ** -0.5
        scale = np.outer(unit, unit)
        ratios, axes = linalg.eigh(information[block] * scale, reference[block] * scale)
        full[block] = (axes / np.maximum(ratios, 1e-12)) @ axes.T * scale
    return full


@torch.inference_mode()
def score_covariance(likelihood: Likelihood, theta: np.ndarray, cov_type: str) -> np.ndarray:
    """Σ_i T_i T_iᵀ − Σ_d s_d s_dᵀ, with s_d a dyad's score and T_i their sum at node i; or the same by block.

    Both sums are first taken as if no dyad were tied, which needs no adjacency, and then corrected at
    the ties.
    """
    basis, tiling = likelihood.basis, likelihood.tiling
    at = likelihood.potentials(theta)

    def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
        sums = [NodeSums(likelihood.weighted) for _ in basis.design]
        for tile, work, dense, reciprocity in likelihood.logits(at, tiles):
            means = likelihood.family.values_(work, reciprocity, guarded, logged=False)[1:]
            for each, weights in zip(sums, tiling.thin(tile, means), strict=True):
                each.add(tile, weights, dense)
        expected = basis.x.new_zeros(len(basis.x), len(theta))
        for (each, design), side in itertools.product(zip(sums, basis.design, strict=True), (0, 1)):
            each.carry(side, design, expected)
        return expected

    at_nodes = -likelihood.unless_overflow(lane, None)[basis.profile]
    squares = likelihood.second_moments(theta, likelihood.family.squares)

    pairs, observed = likelihood.tied
    for rows, phi in basis.of_pairs(pairs):
        designs, means = phi @ basis.design, likelihood.family.means(pair_logits(basis, at, pairs[rows]))
        seen, mean = (
            (designs * channels.T[:, :, None]).sum(0).cpu().numpy()
            for channels in (observed[rows].to(phi), means)
        )
        squares += (seen - mean).T @ (seen - mean) - mean.T @ mean
        for end in torch.from_numpy(pairs[rows].T.copy()):
            torch.from_numpy(at_nodes).index_add_(0, end, torch.from_numpy(seen))
    if cov_type == "block":
        by_block = pd.DataFrame(at_nodes / 2).groupby(likelihood.network.block_codes).sum().to_numpy()
        return len(by_block) * np.cov(by_block.T).reshape(squares.shape)
    return at_nodes.T @ at_nodes - squares


@torch.inference_mode()
def sampling_covariance(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """The variance of the gradient from one sample of dyads to another.

    Each node meets as many partners, so what is a sum over a dyad's two nodes adds nothing. What remains is
    the residual of a two-way analysis of variance in each tile.
    """
    basis, tiling, at = likelihood.basis, likelihood.tiling, likelihood.potentials(theta)

    def times(tile: Tile) -> float:
        r, c = tile.shape
        return likelihood.times(tile) * (tile.weight - 1) * r * c / max((r - 1) * (c - 1), 1)

    def lane(tiles: Iterable[Tile]) -> Tensor:
        explained = basis.x.new_zeros(len(theta), len(theta))
        for tile, work, dense, reciprocity in likelihood.logits(at, filter(times, tiles)):
            sums = [NodeSums(likelihood.weighted, tile) for _ in basis.design]
            for each, means in zip(
                sums, tiling.thin(tile, likelihood.family.means_(work, reciprocity)[1:]), strict=True
            ):
                each.add(tile, means, dense)
            rows, columns = (basis.x.new_zeros(size, len(theta)) for size in tile.shape)
            for each, design in zip(sums, basis.design, strict=True):
                each.carry(0, design, rows)
                each.carry(1, design, columns)
            centred = columns - columns.mean(0)
            explained += (rows.T @ rows / len(columns) + centred.T @ centred / len(rows)) * (
                times(tile) / tile.weight
            )
        return explained

    return likelihood.second_moments(theta, likelihood.family.squares, None, times) - likelihood.summed(lane)


@torch.inference_mode()
def degree_dispersion(likelihood: Likelihood, theta: np.ndarray) -> float:
    """The squared gaps between observed and expected degrees, over what the model expects of them."""
    sweep = likelihood.merged_by(theta != 0, others=False)
    basis, tiling, at = sweep.basis, sweep.tiling, sweep.potentials(theta)

    def lane(tiles: Iterable[Tile], guarded: bool) -> Tensor:
        moments = basis.x.new_zeros(2, len(basis.x))
        for tile, work, _, reciprocity in sweep.logits(at, tiles):
            values = sweep.family.values_(work, reciprocity, guarded, logged=False)
            t = values[1]
            values[0] = t * (1 - t) + 2 * values[3] if tiling.directed else t * (1 - t)
            both = tiling.thin(tile, values[:2])
            moments[:, tile.rows] += both @ tiling.counts[tile.columns]
            moments[:, tile.columns] += tiling.counts[tile.rows] @ both
        return moments

    variance, expected = sweep.unless_overflow(lane, None)[:, basis.profile]
    pairs, channels = likelihood.tied
    degrees = np.bincount(pairs.ravel(), np.repeat(channels[:, 0].numpy(), 2), len(expected))
    return float(((degrees - expected) ** 2).sum() / max(variance.sum(), 1e-12))


def marginal_slope(likelihood: Likelihood, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over ties of P(1 − P), which is ∂P(i → j)/∂u_ij; and its gradient in θ."""

    def slopes(means: Tensor) -> Tensor:
        ties = likelihood.family.tie_probabilities(means)
        slope, bend = ties * (1 - ties), 1 - 2 * ties
        if len(means) == 1:
            return torch.cat([slope, slope * bend])
        # The covariances of x_ij and of x_ji with the channels t, d and m.
        mutual = means[2]
        between = mutual - ties[0] * ties[1]
        by_t, by_d = (bend * (slope + between)).sum(0), bend * (slope - between)
        return torch.stack([slope.sum(0), by_t, by_d[0] - by_d[1], (bend * mutual * (1 - ties)).sum(0)])

    total = likelihood.integrate(theta, slopes) / (likelihood.n_dyads * (1 + likelihood.network.directed))
    return float(total[0]), total[1:]
