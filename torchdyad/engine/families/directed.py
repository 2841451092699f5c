"""A dyad with four outcomes: empty, one way, the other way, or mutual."""

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.families.family import Array, Family, exp_


class Directed(Family):
    mirror = (1.0, -1.0)
    outcomes = ((1, 0), (0, 1), (1, 1))
    sides = 2
    layers = 6
    pairs = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))

    def channels(self, ties: Tensor) -> Tensor:
        forth, back = ties.T
        return torch.stack([forth + back, forth - back, forth * back], 1)

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        return torch.stack([*logits, logits[0] + logits[1] + reciprocity], -1)

    def columns(self, predicted: np.ndarray) -> dict[str, np.ndarray]:
        names = ("neither", "source_only", "target_only", "mutual")
        return {
            "probability": predicted[:, 1] + predicted[:, 3],
            **dict(zip(names, predicted.T, strict=True)),
        }

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        z, _, _, both, forth, back = work.unbind()
        torch.add(forth, back, out=both).add_(reciprocity)
        shift = torch.maximum(torch.maximum(forth, back), both).clamp_(min=0)
        work[3:].sub_(shift).exp_()
        self.normalize_(work, torch.exp(-shift))
        z.log_().add_(shift)
        return work[:4]

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        forth, back = exp_(work[4:]).unbind()
        torch.mul(forth, back, out=work[3]).mul_(reciprocity.exp())
        return work[3:]

    def _into_channels_(self, work: Tensor) -> Tensor:
        _, t, d, m, forth, back = work.unbind()
        torch.sub(forth, back, out=d)
        tied = forth.add_(back).add_(m)
        torch.add(tied, m, out=t)
        return tied

    def covariances(self, means: Tensor) -> Tensor:
        t, d, m = means.unbind()
        moments = means.new_empty(6, *t.shape)
        self.variances_(means, moments[:3])
        tm, dm, mm = moments[3:].unbind()
        torch.addcmul(m, m, t, value=-1, out=tm).add_(m)
        torch.mul(d, m, out=dm).neg_()
        torch.addcmul(m, m, m, value=-1, out=mm)
        return moments

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        (t, d, m) = means.unbind()
        (tt, td, dd) = out.unbind()
        torch.addcmul(t, t, t, value=-1, out=tt).add_(m, alpha=2)
        torch.addcmul(d, d, t, value=-1, out=td)
        torch.addcmul(t, d, d, value=-1, out=dd).sub_(m, alpha=2)
        return out

    def correction_terms(self, variances: Tensor) -> Tensor:
        tt, td, _, dd = variances.flatten(0, 1)
        return torch.stack([torch.stack([tt, dd, (tt + dd) / 2, mixed, tt - dd]) for mixed in (td, -td)])

    def corrected_means_(self, means: Tensor, work: Tensor) -> Tensor:
        (t, d, m) = means.unbind()
        (tt, dd, by_t, by_d, by_m) = work.unbind()
        # First the gradient of the trace in the means. The covariances carry it over to the logits.
        by_t.addcmul_(tt, t, value=-1).addcmul_(by_d, d, value=-1)
        by_d.addcmul_(by_d, t, value=-1).addcmul_(dd, d, value=-1)
        common = torch.addcmul(by_t, by_t, t, value=-1, out=dd)
        common.addcmul_(by_d, d, value=-1).addcmul_(by_m, m, value=-1).add_(1)
        by_m.add_(by_t)
        torch.mul(common, t, out=tt).addcmul_(by_d, d).addcmul_(by_m, m, value=2)
        torch.add(common, by_m, out=by_t).mul_(m)
        common.mul_(d).addcmul_(by_d, t).addcmul_(by_d, m, value=-2)
        return work[:3]

    def tie_probabilities(self, means: Tensor) -> Tensor:
        return torch.stack([means[0] + means[1], means[0] - means[1]]) / 2

    def by_tie(self, channels: Tensor) -> list[Tensor]:
        forth, back = self.tie_probabilities(channels)
        return [torch.stack([forth, forth, 0 * forth]), torch.stack([back, -back, 0 * back])]

    def any_tie(self, means: Array) -> Array:
        return means[0] - means[2]

    def drawn(
        self, pairs: np.ndarray, means: np.ndarray, uniform: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        # The unit interval is laid out as (1,0), (1,1), (0,1), and then the empty dyad.
        forth = (means[0] + means[1]) / 2
        return np.concatenate([pairs[uniform < forth], pairs[uniform >= forth - means[2], ::-1]])

    def slopes(self, means: Tensor) -> Tensor:
        ties = self.tie_probabilities(means)
        mutual = means[2]
        slope = ties * (1 - ties)
        skew = 1 - 2 * ties
        between = mutual - ties[0] * ties[1]
        by_t = (skew * (slope + between)).sum(0)
        by_d = skew * (slope - between)
        return torch.stack([slope.sum(0), by_t, by_d[0] - by_d[1], (skew * mutual * (1 - ties)).sum(0)])

    def null(self, dyads: int, ties: float, mutual: int | None) -> dict[str, float]:
        if mutual is None:
            return super().null(dyads, ties, None)
        empty, one_way, both = np.log(np.maximum([dyads - ties + mutual, ties / 2 - mutual, mutual], 0.5))
        return {"reciprocity": both + empty - 2 * one_way, "edges": one_way - empty}
