"""What a search for the MLE is to find, and how far it has come."""

from dataclasses import dataclass, field

import numpy as np

from torchdyad.engine.mcmc.sample import Round, Secant
from torchdyad.engine.mcmc.slow_sample import LagBias

FIRST_LENGTH = 24
# The networks make so many steps for each of the effects that their degrees keep about this correlation. It
# biases the scores in proportion, and most where closure and the effects explain the same ties.
ROUGH_LAG = 0.25
_FINE_LAG = 0.1
# A round whose lag is so many times the goal's is not kept.
LAG_SLACK = 1.45
# In standard errors. Where the bias is measured, the network is large, and L is all but quadratic so far.
_NEAR_TO_SELECT = 3.0


@dataclass(frozen=True, eq=False)
class Goal:
    """What to find: the maximum over the (k,) ``free`` terms, to a Monte Carlo error of ``tolerance``.

    That is in standard errors. The variances may be twice as far off. Only a final goal has the information
    of the variances measured. If only a start for another search is wanted, it is enough to come ``within``
    so many standard errors. If the bias of the networks' lag ``is_measured``, they may lag more.
    """

    free: np.ndarray
    tolerance: float
    is_final: bool = True
    within: float = 0.0
    is_measured: bool = False

    @property
    def lag(self) -> float:
        """How far the networks may trail behind the effects."""
        return _FINE_LAG if self.is_final and not self.is_measured else ROUGH_LAG

    @property
    def last_step(self) -> float:
        """In standard errors, the longest Newton step that may end the search. The information has errors."""
        if self.within:
            return self.within
        if self.is_measured:
            return 5 * self.tolerance if self.is_final else _NEAR_TO_SELECT
        if self.tolerance <= 0.05:
            return 7 * self.tolerance
        return float(np.clip(4 * self.tolerance, 0.35, 0.6))

    def accepts(self, result: Round) -> bool:
        return result.lag <= LAG_SLACK * self.lag


@dataclass
class Progress:
    """Where a search stands between two rounds. It is plain data, for a checkpoint.

    Attributes:
        radius: The longest step, in standard errors.
        rounds: Those that are near the present point. The last one is the newest.
        is_new: Whether no step has been taken from the newest round.
        accepted, slope, behind: The last φ from which a step was taken, the gradient of L there, and the
            iterations behind that.
        secant: What is known of the information of σ.
        mix: The last ``Sample.mix``.
        length, burn_in: Those of the next round.
        tuned_at, bias: With many effects, the φ at which their tuning ended, and the bias since then.
    """

    radius: float
    rounds: list[Round] = field(default_factory=list)
    is_new: bool = False
    accepted: np.ndarray | None = None
    slope: np.ndarray | None = None
    behind: int = 1
    secant: Secant | None = None
    mix: np.ndarray | None = None
    length: int = FIRST_LENGTH
    burn_in: int = FIRST_LENGTH // 2
    count: int = 0
    explosions: int = 0
    tuned_at: np.ndarray | None = None
    bias: LagBias | None = None

    @property
    def is_tuned(self) -> bool:
        return self.tuned_at is not None
