"""About how long a fit takes, from the size of its passes.

The constants are from the benchmark's two cores, and ``experiments/benchmark/forecasts`` shows how they fare.
They are not timed on the user's machine, as the checks that a fit gets must not depend on that.
"""

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.regions import Sample
from torchdyad.support import thresholds

_PASSES = 110
_MIXED_PASSES = 350
_STEPS_A_TIE = 11_500
_FEW_TIES = 3000
_GAIN_OF_LOOKING_AHEAD = 3
_FOR_MANY_EFFECTS = 3.5


def seconds(ties: Observed, mixed: bool, partners: int | None = None) -> float:
    """For the path of a fit: with random effects if ``mixed``, and on a sample if there are ``partners``."""
    dyads = ties.dyads
    if partners and not dyads.sample and Sample(partners).thins(dyads.network):
        # Nodes with rare features have more partners, and no nodes merge.
        cells = 0.8 * partners * dyads.network.n_nodes
        rows = dyads.network.n_nodes
        regions = rows / partners
        # Its groups are random, so nearly every tile needs every factor.
        nanoseconds_a_factor = 0.2
    else:
        dyads = dyads.merged(None, ties.marks if mixed else None)
        cells = sum(block.cost for block in dyads.every_block)
        rows = len(dyads.profiles.counts)
        regions = len(dyads.profiles.regions)
        nanoseconds_a_factor = 0.04
    basis = dyads.basis
    n_factors = basis.n_factors + basis.y.shape[1]
    of_factors = (2 + nanoseconds_a_factor * n_factors) * basis.model.family.sides**1.25
    nanoseconds = of_factors + 2 * len(basis.dense)
    overhead = 1e-3 + 2e-4 * regions + 8e-9 * rows * basis.n_own + 1e-7 * min(basis.size, 500) ** 2
    if mixed:
        overhead += 6e-3
    passes = _MIXED_PASSES if mixed else _PASSES
    return passes * (cells * nanoseconds * 1e-9 / dyads.placement.ranks + overhead)


def closure_seconds(ties: Observed, terms: int, mixed: bool) -> float:
    """What the pairs with a shared partner add to ``seconds``."""
    network = ties.dyads.network
    pairs = min(network.degrees.astype(float) @ network.degrees / 2, network.n_dyads)
    return float((_MIXED_PASSES if mixed else _PASSES) * pairs * (40 + terms / 4) * 1e-9)


def latent_seconds(network: Graph, terms: int, mixed: bool) -> float:
    """For a fit with latent positions, in which no nodes merge."""
    passes = 300 + 8 * terms + 600 * mixed
    return passes * (2e-3 + network.n_dyads * (1 + network.directed) * 1e-8)


def mcmc_seconds(network: Graph, terms: int, with_effects: bool, tolerance: float) -> float:
    """For the MLE with so many terms scored, to a Monte Carlo error of ``tolerance``."""
    degrees = network.degrees.astype(float)
    # A step looks at the neighbours of both ends.
    nanoseconds = 40 + 4 * terms + 60 * np.sqrt(degrees) @ degrees / degrees.sum() * np.log10(network.n_nodes)
    if network.n_nodes > thresholds.CACHED_NODES:
        nanoseconds /= _GAIN_OF_LOOKING_AHEAD
    steps_a_tie = _STEPS_A_TIE * (0.2 + 0.8 * (0.05 / tolerance) ** 2)
    if with_effects:
        steps_a_tie *= 12 if network.directed else 7
        # In a larger network the effects must move more slowly, until their bias is measured instead.
        is_measured = network.n_nodes > thresholds.MANY_EFFECTS
        steps_a_tie *= _FOR_MANY_EFFECTS if is_measured else max(network.n_edges / _FEW_TIES, 1) ** 0.5
    return float(steps_a_tie * network.n_edges * nanoseconds * 1e-9 / 2)


def in_words(seconds: float) -> str:
    """A time to one digit, in the largest unit of which it has at least two: "20 minutes"."""
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.1g}'):,.0f} {unit}s"
    return f"{float(f'{seconds:.1g}'):,.0f} seconds"
