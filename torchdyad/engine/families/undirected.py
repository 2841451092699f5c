"""A dyad that is tied or not."""

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.families.family import Array, Family, exp_


class Undirected(Family):
    mirror = (1.0,)
    outcomes = ((1, 0),)
    sides = 1
    pairs = ((0, 0),)
    layers = 2

    def channels(self, ties: Tensor) -> Tensor:
        return ties[:, :1]

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        return logits[0][..., None]

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        work[0].copy_(torch.nn.functional.softplus(work[1], threshold=40))
        work[1].sigmoid_()
        return work

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        return exp_(work[1:])

    def _into_channels_(self, work: Tensor) -> Tensor:
        return work[1]

    def covariances(self, means: Tensor) -> Tensor:
        return self.variances_(means, torch.empty_like(means))

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        return torch.addcmul(means, means, means, value=-1, out=out)

    def correction_terms(self, variances: Tensor) -> Tensor:
        return variances[0].expand(2, 1, -1) / 2

    def corrected_means_(self, means: Tensor, work: Tensor) -> Tensor:
        work.addcmul_(work, means, value=-2).addcmul_(work, means, value=-1)
        return torch.addcmul(means, work, means, out=work)

    def tie_probabilities(self, means: Tensor) -> Tensor:
        return means

    def any_tie(self, means: Array) -> Array:
        return means[0]

    def drawn(
        self, pairs: np.ndarray, means: np.ndarray, uniform: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return np.sort(pairs, axis=1)

    def slopes(self, means: Tensor) -> Tensor:
        slope = means * (1 - means)
        return torch.cat([slope, slope * (1 - 2 * means)])
