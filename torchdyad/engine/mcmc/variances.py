"""The score of an effect's covariance Σ, from chains of networks that share the effect's values r.

The plain score, ½ Σ⁻¹(r rᵀ − Σ)Σ⁻¹ summed over the units, is mostly the noise of r, and fails at Σ = 0. Let f
be a unit's observed statistic less the model's mean, V its variance, H any guess of V, and G = (I + HΣ)⁻¹.
Integration by parts gives the score the same posterior mean as

    ½ (w wᵀ − G V Gᵀ − G H Σ H Gᵀ),  with the pull w = G (f + H r).

If H is near V, then w hardly moves with r. So it has little noise, and little bias from y lagging behind r.
"""

import numpy as np

from torchdyad.engine.mcmc.stack import Part


class VarianceScore:
    """Sums the score of one effect's Σ over the iterations of a round.

    Args:
        guess: (units, width, width) H.

    Attributes:
        shrinkage: (units, width, width) G.
    """

    def __init__(self, part: Part, covariance: np.ndarray, guess: np.ndarray) -> None:
        self.part = part
        self.covariance = covariance
        self.shrinkage = np.linalg.inv(np.eye(len(covariance)) + guess @ covariance)
        self._response = self.shrinkage @ guess
        self._constant = self._response @ covariance @ self._response.transpose(0, 2, 1)
        self._directions = part.effect.directions
        self._pulls = np.zeros(guess.shape[:2])
        self._scores = np.zeros(guess.shape)
        self._count = 0

    def add(self, excess: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Count one iteration, and return the score of each entry of Σ.

        Args:
            excess: (kinds, chains, len(r)) each chain's statistics of r, less the observed ones.
            values: r.
        """
        shrunk = np.einsum("uab,kcub->kcua", self.shrinkage, self.part.by_unit(excess))
        means = shrunk.mean(1)
        centred = shrunk - means[:, None]
        chains = excess.shape[1]
        spreads = np.einsum("kcua,kcub->kuab", centred, centred) / (chains - 1)
        pull = np.einsum("uab,ub->ua", self._response, self.part.by_unit(values)) - means[0]
        variance = spreads[0]
        if len(excess) > 1:
            pull += means[1]
            variance = variance - spreads[1]
        # The square of a mean of chains holds a share of their variance.
        squares = pull[:, :, None] * pull[:, None] - spreads.sum(0) / chains
        scores = (squares - variance - self._constant) / 2
        self._pulls += pull
        self._scores += scores
        self._count += 1
        return np.einsum("eab,ab->e", self._directions, scores.sum(0))

    @property
    def pulls(self) -> np.ndarray:
        """(units, width) the mean of w, which is Σ⁻¹ times the posterior mean."""
        return self._pulls / self._count

    @property
    def unit_information(self) -> np.ndarray:
        """(units, width, width) K, the information on the mean of each unit's prior."""
        pulls = self.pulls
        return pulls[:, :, None] * pulls[:, None] - 2 * self._scores / self._count

    @property
    def expected_information(self) -> np.ndarray:
        """(entries, entries) that of Σ if the units were normal and independent: ½ tr(K E K E′)."""
        products = np.einsum("uab,ebc->euac", self.unit_information, self._directions)
        return np.einsum("euab,fuba->ef", products, products) / 2

    @property
    def posterior_variances(self) -> np.ndarray:
        """(units, width) those of the values: the diagonal of Σ − Σ K Σ."""
        known = np.einsum("ab,ubc,ca->ua", self.covariance, self.unit_information, self.covariance)
        return np.maximum(self.covariance.diagonal() - known, 0)
