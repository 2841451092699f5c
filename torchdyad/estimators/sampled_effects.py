"""A model's effects as the chains take them, and the chains' posterior as fitted effects."""

import itertools

import numpy as np
from scipy import sparse, special

from torchdyad.data.graph import Graph
from torchdyad.engine.mcmc.effects import EffectChain
from torchdyad.engine.mcmc.likelihood import FirstEffects
from torchdyad.engine.mcmc.newton import Solution
from torchdyad.engine.mcmc.stack import Part, SampledEffect, Stack
from torchdyad.estimators.base import Estimate
from torchdyad.model.effects.base import Effect, FittedEffect, Layout, Prior
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.model import Model

_LEAST_FIRST_VARIANCE = 0.1
_Z = special.ndtri(0.975)


def first_effects(model: Model, network: Graph, start: Estimate) -> FirstEffects | None:
    """The effects to sample, as an earlier estimate has them. None if there are none.

    A flat effect is split into that estimate, which is taken as known, and a change of its finite values.
    """
    earlier = {fitted.effect.name: fitted for fitted in start.effects}
    effects = []
    values = []
    covariances = {}
    known = np.zeros((network.n_nodes, len(network.roles)))
    for effect in model.effects:
        layout = effect.layout(network)
        if layout is None or effect.prior is Prior.HELD:
            continue
        fitted = earlier.get(effect.name) or FittedEffect(
            effect, np.zeros(layout.shape), np.zeros(layout.shape)
        )
        width = layout.shape[1]
        if effect.prior is Prior.FLAT:
            known += layout.added(fitted.values)
            matrix = layout.matrix() @ sparse.diags(np.isfinite(fitted.sds).ravel() * 1.0)
            effects.append(SampledEffect(effect.name, sparse.csr_array(matrix), width, ()))
            values.append(np.zeros(fitted.values.size))
        else:
            effects.append(SampledEffect(effect.name, layout.matrix(), width, _entries(layout)))
            values.append(fitted.values.ravel())
            covariances[effect.name] = _first_covariance(fitted)
    if not effects:
        return None
    stack = Stack(effects)
    return FirstEffects(stack, known, np.concatenate(values), stack.sigma_of(covariances))


def _entries(layout: Layout) -> tuple[tuple[int, int], ...]:
    pairs = itertools.combinations_with_replacement(range(layout.shape[1]), 2)
    return tuple((row, column) for row, column in pairs if layout.correlated or row == column)


def _first_covariance(fitted: FittedEffect) -> np.ndarray:
    """The earlier one, kept away from zero, as a pseudo-likelihood understates it."""
    if fitted.covariance is None:
        return _LEAST_FIRST_VARIANCE * np.eye(fitted.values.shape[1])
    variances, axes = np.linalg.eigh(fitted.covariance)
    return axes * np.maximum(variances, _LEAST_FIRST_VARIANCE) @ axes.T


def fitted_effects(
    model: Model, start: Estimate, chain: EffectChain | None, solution: Solution
) -> tuple[FittedEffect, ...]:
    """Each effect of the model at the MLE. One that is held stays as it is in ``start``."""
    if chain is None:
        return start.effects
    earlier = {fitted.effect.name: fitted for fitted in start.effects}
    parts = {part.effect.name: part for part in chain.stack.parts}
    effects = []
    for effect in model.effects:
        before = earlier.get(effect.name)
        part = parts.get(effect.name)
        if part is None:
            effects.append(earlier[effect.name])
        elif effect.prior is Prior.NORMAL:
            effects.append(_normal_effect(effect, part, chain, solution))
        else:
            effects.append(_flat_effect(effect, before, part.by_unit(chain.posterior.mean)))
    return tuple(effects)


def _flat_effect(effect: Effect, before: FittedEffect | None, change: np.ndarray) -> FittedEffect:
    if before is None:
        return FittedEffect(effect, change, np.zeros_like(change))
    assert isinstance(effect, FixedNodeEffects)
    return effect.fitted(before.values + change, before.sds)


def _normal_effect(effect: Effect, part: Part, chain: EffectChain, solution: Solution) -> FittedEffect:
    posterior = chain.posterior
    response = chain.response(solution.sample.mix)
    from_parameters = (response @ solution.covariance * response).sum(1)
    sds = np.sqrt(part.by_unit(posterior.variances + from_parameters))
    values = part.by_unit(posterior.mean)
    # The draws follow each other closely, so their mean and their spread are known better than they show.
    deviations = part.by_unit(posterior.draws - posterior.draws.mean(0))
    spreads = part.by_unit(posterior.variances).mean(0) / (np.square(deviations).mean((0, 1)) + 1e-30)
    draws = (values + deviations * np.sqrt(spreads)).astype(np.float32)
    if (present := effect.present(chain.networks.sampler.network.persons)) is not None:
        values = values * present
        draws = draws * present
        sds = np.where(present, sds, np.nan)
    covariance = part.covariance(solution.point[solution.sample.n_terms :])
    intervals = _intervals(part, covariance, solution.sigma_covariance[part.entries, part.entries])
    return FittedEffect(effect, values, sds, covariance, intervals=intervals, posterior=draws)


def _intervals(part: Part, covariance: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """(2, width, width) as in ``FittedEffect``, given the covariance matrix of the estimated entries."""
    entries = part.effect.entries
    intervals = np.zeros((2, *covariance.shape))
    for k, (row, column) in enumerate(entries):
        if row == column:
            bounds = _sd_interval(covariance[row, row], np.sqrt(uncertainty[k, k]), part.effect.n_units)
        else:
            places = [entries.index((row, row)), k, entries.index((column, column))]
            block = covariance[np.ix_([row, column], [row, column])]
            bounds = _correlation_interval(block, uncertainty[np.ix_(places, places)])
        intervals[:, row, column] = intervals[:, column, row] = bounds
    return intervals


def _sd_interval(variance: float, error: float, n_units: int) -> np.ndarray:
    """From the standard ``error`` of a variance.

    The units' estimates vary by that variance plus their own noise. The error of that sum is √(2/n) of it, so
    its logarithm is about normal.
    """
    total = max(error * np.sqrt(n_units / 2), variance)
    bounds = total * np.exp(np.array([-_Z, _Z]) * error / total) - (total - variance)
    return np.sqrt(np.maximum(bounds, 0))


def _correlation_interval(covariance: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """For a 2 × 2 ``covariance``, given the (3, 3) covariance matrix of its entries. By the delta method."""
    first, second = covariance.diagonal()
    if min(first, second) < 1e-6:
        return np.array([-1.0, 1.0])
    scale = np.sqrt(first * second)
    correlation = covariance[0, 1] / scale
    gradient = np.array([-correlation / (2 * first), 1 / scale, -correlation / (2 * second)])
    margins = np.array([-_Z, _Z]) * np.sqrt(gradient @ uncertainty @ gradient)
    # The effects are seen through noise, so the error does not vanish towards ±1 as Fisher's z would have it.
    return np.clip(correlation + margins, -1, 1)
