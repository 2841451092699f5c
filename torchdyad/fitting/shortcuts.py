"""The samples of dyads on which a costly exact fit finds its steps. They change its time, not its result."""

import numpy as np
from scipy import linalg

from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.regions import Sample
from torchdyad.optim.sketched import Surrogate
from torchdyad.support import thresholds

# A sketch has about this many times fewer dyads than a pass.
_SKETCH_SHARE = 12
_MOST_PARTNERS = 512


def metric_sample(dyads: DyadSum, size: int, usable: np.ndarray, reference: np.ndarray) -> Sample | None:
    """For a costly fit with random effects, the fewest partners that see every term about rightly.

    Args:
        size: How many pairs an exact pass visits.
        usable, reference: (p,) the terms that are estimated, and their exact (p, p) information.
    """
    if dyads.sample or dyads.batches > 1 or size < thresholds.COSTLY_DYADS:
        return None
    block = np.ix_(usable, usable)
    partners = 2 * thresholds.FEWEST_PARTNERS
    while 2 * partners * dyads.network.n_nodes < size:
        sampled = Loss.of(dyads.sampled(Sample(partners))).reference
        ratios = linalg.eigvalsh(sampled[block], reference[block])
        if ratios[0] > 0.3 and ratios[-1] < 3:
            return Sample(partners)
        partners *= 2
    return None


def sketch(dyads: DyadSum, size: int) -> Sample | None:
    """The partners that stand in for all dyads, where an exact pass over ``size`` pairs is costly."""
    if dyads.sample or size < thresholds.COSTLY_DYADS:
        return None
    sample = Sample(min(size // (_SKETCH_SHARE * dyads.network.n_nodes), _MOST_PARTNERS))
    if sample.partners < thresholds.FEWEST_PARTNERS or not sample.thins(dyads.network):
        return None
    return sample


def surrogate(sampled: DyadSum, exact: LossObjective) -> Surrogate:
    """−L on the ``sampled`` dyads, as a stand-in for the ``exact`` one."""
    rough = LossObjective(Loss.of(sampled))
    all_dyads = exact.loss.dyads

    def exact_is_cheap(theta: np.ndarray) -> bool:
        return all_dyads.merged(theta != 0).size < 3 * sampled.size

    return Surrogate(rough, exact.reference, rough.curvature(exact.null), exact_is_cheap)
