"""How well probabilities rank ties above the pairs that are not tied."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

HITS = (1, 10, 20, 50, 100)


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranking:
    """Each distinct score that some tie has, from the highest down, with counts of the pairs around it.

    Attributes:
        ties: (k,) the ties that have that score.
        above, level: (k,) the pairs without a tie that score higher, and just as high.
        others: The number of all pairs without a tie.
    """

    ties: np.ndarray
    above: np.ndarray
    level: np.ndarray
    others: int

    @classmethod
    def of(cls, scores: np.ndarray, tied: np.ndarray) -> "Ranking":
        """From (m,) scores, and whether each pair is tied."""
        distinct, ties = np.unique(scores[tied], return_counts=True)
        others = np.sort(scores[~tied])
        below, not_above = (np.searchsorted(others, distinct[::-1], side) for side in ("left", "right"))
        return cls(
            ties=ties[::-1], above=len(others) - not_above, level=not_above - below, others=len(others)
        )

    def scores(self, hits: Sequence[int] = HITS) -> dict[str, float]:
        """Each is a mean over the ties, and NaN without any.

        - average_precision: the share of ties among all pairs that score at least as high.
        - auc: the share of the other pairs that score lower, with equal ones counting half.
        - hits@k: whether fewer than k of the others score at least as high.
        - mrr: one over its rank among the others, in the middle of those that score the same.
        """
        not_lower = self.above + self.level
        beaten_by = self.above + self.level / 2
        ties_so_far = np.cumsum(self.ties)
        values = {
            "average_precision": ties_so_far / (ties_so_far + not_lower),
            "auc": 1 - beaten_by / self.others if self.others else np.full(len(ties_so_far), math.nan),
            **{f"hits@{k}": not_lower < k for k in hits},
            "mrr": 1 / (1 + beaten_by),
        }
        if not len(ties_so_far):
            return dict.fromkeys(values, math.nan)
        return {name: float(np.average(each, weights=self.ties)) for name, each in values.items()}
