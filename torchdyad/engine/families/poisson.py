"""A dyad of counts: x_ij is Poisson with mean exp(u_ij), and the two directions are independent."""

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.families.directed import Directed
from torchdyad.engine.families.family import Array, Family, exp_
from torchdyad.engine.families.undirected import Undirected

# Beyond this a log-mean is cut off, so that a trial step has a finite value to be refused by.
_HIGHEST = {torch.float64: 300.0, torch.float32: 60.0}


class Poisson(Family):
    """log Z is the sum of the means. The logit of an outcome is that of one unit of each of its ties."""

    binary = False

    def predicted(self, logits: Tensor) -> Tensor:
        return logits[..., : self.sides].exp()

    def columns(self, predicted: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("expected", "expected_back"), predicted.T, strict=False))

    def log_z(self, logits: Tensor) -> Tensor:
        return self.predicted(logits).sum(-1)

    def means(self, logits: Tensor) -> Tensor:
        return self.predicted(logits) @ self.channels(logits.new_tensor(self.outcomes[: self.sides]))

    def log_prob(self, logits: Tensor, ties: Tensor) -> Tensor:
        counts = ties[..., : self.sides]
        return (counts * logits[..., : self.sides] - torch.lgamma(counts + 1)).sum(-1) - self.log_z(logits)

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        work[-self.sides :].clamp_(max=_HIGHEST[work.dtype])
        self.odds_(work, reciprocity)
        return self.normalize_(work)

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        return exp_(work[-self.sides :])

    def log_z_by_column(self, z: Tensor) -> Tensor:
        return z.sum(0)

    def any_tie(self, means: Array) -> Array:
        return 1 - np.e ** -means[0]

    def drawn(
        self, pairs: np.ndarray, means: np.ndarray, uniform: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        # The uniform number gives the time of a Poisson process's first event.
        totals = 1 + rng.poisson(np.maximum(means[0] + np.log1p(-uniform), 0))
        if self.sides == 1:
            return np.column_stack([np.sort(pairs, 1), totals])
        forth = rng.binomial(totals, np.clip((1 + means[1] / means[0]) / 2, 0, 1))
        rows = np.vstack([np.column_stack([pairs, forth]), np.column_stack([pairs[:, ::-1], totals - forth])])
        return rows[rows[:, 2] > 0]

    def slopes(self, means: Tensor) -> Tensor:
        return torch.cat([means[:1], means])

    def null(self, dyads: int, ties: float, mutual: int | None) -> dict[str, float]:
        return {"edges": np.log(max(ties, 1e-9) / (dyads * self.sides))}


class UndirectedPoisson(Poisson, Undirected):
    def normalize_(self, work: Tensor, empty: Tensor | float = 1.0, logged: bool = False) -> Tensor:
        work[0].copy_(work[1])
        return work

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        return out.copy_(means)

    def corrected_means_(self, means: Tensor, work: Tensor) -> Tensor:
        return work.add_(1).mul_(means)


class DirectedPoisson(Poisson, Directed):
    """The channel m is always zero."""

    def channels(self, ties: Tensor) -> Tensor:
        return super().channels(ties) * ties.new_tensor([1, 1, 0])

    def normalize_(self, work: Tensor, empty: Tensor | float = 1.0, logged: bool = False) -> Tensor:
        z, t, d, m, forth, back = work.unbind()
        z.copy_(torch.add(forth, back, out=t))
        torch.sub(forth, back, out=d)
        m.zero_()
        return work[:4]

    def covariances(self, means: Tensor) -> Tensor:
        return means[[0, 1, 0, 2, 2, 2]]

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        out[:2], out[2] = means[:2], means[0]
        return out

    def correction_terms(self, variances: Tensor) -> Tensor:
        tt, td, _, dd = variances.flatten(0, 1)
        return torch.stack([torch.stack([(tt + dd + 1) / 2, mixed, 0 * tt]) for mixed in (td, -td)])

    def corrected_means_(self, means: Tensor, work: Tensor) -> Tensor:
        (t, d, _) = means.unbind()
        (even, odd, spare) = work.unbind()
        torch.mul(even, d, out=spare).addcmul_(odd, t)
        even.mul_(t).addcmul_(odd, d)
        odd.copy_(spare)
        spare.zero_()
        return work
