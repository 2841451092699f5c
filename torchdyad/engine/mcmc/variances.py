"""The score of the effects' covariances Σ, from chains of networks that share the effects' values r.

The plain score, ½ Λ(r rᵀ − Σ)Λ summed over the units, is mostly the noise of r, and fails at Σ = 0. Let f be
the observed statistics of r less the model's mean, V their variance, H any guess of V, and G = (I + HΣ)⁻¹.
Integration by parts gives the score the same posterior mean as the units' own blocks of

    ½ (w wᵀ − G V Gᵀ − G H Σ H Gᵀ),  with the pull w = G (f + H r).

If H is near V, then w hardly moves with r. So it has little noise, and little bias from y lagging behind r.
"""

import numpy as np

from torchdyad.engine.mcmc.langevin import Langevin
from torchdyad.engine.mcmc.stack import Part, Stack


class VarianceScores:
    """The scores of all entries of σ, iteration by iteration.

    Attributes:
        effects: What is summed for each normal effect.
    """

    def __init__(self, stack: Stack, sigma: np.ndarray, langevin: Langevin) -> None:
        self._langevin = langevin
        self._prior_root = stack.precision(sigma, -0.5)
        self.effects = [
            EffectScore(part, part.covariance(sigma), langevin.unit_information(part))
            for part in stack.normal
        ]

    def add(self, excess: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Count one iteration, and return its (a,) scores.

        Args:
            excess: (kinds, chains, len(r)) each chain's statistics of r, less the observed ones.
            values: r.
        """
        if not self.effects:
            return np.empty(0)
        langevin = self._langevin
        # G H Σ H Gᵀ is the variance of G H times a draw from the prior.
        draw = self._prior_root @ rng.standard_normal(len(values))
        informed = langevin.information_times(np.column_stack([values, draw]))
        columns = np.hstack([informed, excess.reshape(-1, len(values)).T])
        shrunk = (langevin.precision @ langevin.solve(columns)).T
        of_chains = shrunk[2:].reshape(excess.shape)
        return np.concatenate([each.add(of_chains, shrunk[0], shrunk[1], draw) for each in self.effects])


class EffectScore:
    """Sums the score of one effect's Σ, unit by unit.

    Args:
        guess: (units, width, width) each unit's own block of H.

    Attributes:
        shrinkage: (units, width, width) G, as it would be if the units were independent.
    """

    def __init__(self, part: Part, covariance: np.ndarray, guess: np.ndarray) -> None:
        self.part = part
        self.covariance = covariance
        self.shrinkage = np.linalg.inv(np.eye(len(covariance)) + guess @ covariance)
        self._response = self.shrinkage @ guess
        self._of_prior = self._response @ covariance @ self._response.transpose(0, 2, 1)
        self._directions = part.effect.directions
        self._pulls = np.zeros(guess.shape[:2])
        self._scores = np.zeros(guess.shape)
        self._count = 0

    def add(
        self, of_chains: np.ndarray, of_values: np.ndarray, of_draw: np.ndarray, draw: np.ndarray
    ) -> np.ndarray:
        """Count one iteration, and return the score of each entry of Σ. Each last axis is that of r.

        Args:
            of_chains: (kinds, chains, ·) G times each chain's statistics less the observed ones.
            of_values, of_draw: G H times r, and times a ``draw`` from the prior.
        """
        by_unit = self.part.by_unit
        chains = of_chains.shape[1]
        means = by_unit(of_chains).mean(1)
        centred = by_unit(of_chains) - means[:, None]
        spreads = np.einsum("kcua,kcub->kuab", centred, centred) / (chains - 1)
        pull = by_unit(of_values) - means[0]
        variance = spreads[0]
        if len(of_chains) > 1:
            pull += means[1]
            variance = variance - spreads[1]
        # The square of a mean of chains holds a share of their variance.
        square = _squares(pull) - spreads.sum(0) / chains
        # For independent units the variance under the prior is known, and the draw tells only the difference.
        if_independent = np.einsum("uab,ub->ua", self._response, by_unit(draw))
        of_prior = self._of_prior + _squares(by_unit(of_draw)) - _squares(if_independent)
        scores = (square - variance - of_prior) / 2
        self._pulls += pull
        self._scores += scores
        self._count += 1
        return np.einsum("eab,ab->e", self._directions, scores.sum(0))

    @property
    def pulls(self) -> np.ndarray:
        """(units, width) the mean of w, which is Λ times the posterior mean."""
        return self._pulls / self._count

    @property
    def unit_information(self) -> np.ndarray:
        """(units, width, width) K, the information on the mean of each unit's prior."""
        return _squares(self.pulls) - 2 * self._scores / self._count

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


def _squares(values: np.ndarray) -> np.ndarray:
    """(units, width, width) each row's product with itself."""
    return values[:, :, None] * values[:, None]
