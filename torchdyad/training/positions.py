"""Training latent positions together with θ and any node effects, on minibatches of dyads."""

from typing import NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchdyad.data.panel import SIGNS
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.latent.positions import (
    Expectations,
    Positions,
    expectations,
    expected_pull,
    observed_pull,
)
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.moments import SecondMoments
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.reductions import FirstSums
from torchdyad.engine.sums.regions import Sample

_STEPS_AN_EPOCH = 20
_POWER_STEPS = 12
_DRAWS = 4
_FIRST_RATE = 0.5
_LATER_RATE = 0.2
_FIRST_EPOCHS = 2
# A dimension is kept if the means account for this share of its variance, in the first epochs and later.
_FIRST_SIGNAL = 0.1
_LATER_SIGNAL = 0.3
# Training ends with an epoch that changes no dimension's share by more.
_SETTLED = 0.03


class NodePrior(NamedTuple):
    """The (s, n) means and the (s, 1) variances of the node effects."""

    means: Tensor
    variances: Tensor


class PositionData(pl.LightningDataModule):
    """A minibatch is all dyads of a small network, and a new sample of ``partners`` of a large one."""

    def __init__(self, dyads: DyadSum, partners: int) -> None:
        super().__init__()
        self.ties = Observed(dyads)
        self.partners = partners
        self.rng = np.random.default_rng(dyads.partition.seed)

    def train_dataloader(self) -> list[int]:
        return list(range(_STEPS_AN_EPOCH))

    def minibatch(self) -> DyadSum:
        dyads = self.ties.dyads
        sample = Sample(self.partners, int(self.rng.integers(2**31, 2**32)))
        return dyads.sampled(sample) if sample.thins(dyads.network) else dyads


class PositionModule(pl.LightningModule):
    """Each step draws positions and their mirror image, and takes a damped Newton step on all unknowns.

    Args:
        ridge: (p,) the precision of each term's prior; inf for one that is held.
        theta: Where θ starts. Closure would explain the groups away before they are found, so terms that
            depend on other ties should start at zero. They stay there for the first epochs.
        effects: (s, n) where the node effects start, if there are any.

    Attributes:
        average: (n, d) the mean positions over the last epoch, in the dimensions that are kept.
        mean_theta: (p,) the same for θ.
        settled: Whether that epoch changed little.
    """

    def __init__(
        self,
        data: PositionData,
        theta: np.ndarray,
        ridge: np.ndarray,
        effects: Tensor | None,
        prior: NodePrior | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.data = data
        self.theta = theta.copy()
        self.ridge = ridge
        self.effects = effects
        self.prior = prior
        self._without = theta, effects
        self.positions = self._spectral_start()
        self.settled = False
        self.average = self.positions.means
        self._before: Tensor | None = None

    def _spectral_start(self) -> Positions:
        """The leading eigenvectors of the residuals, by subspace iteration."""
        ties = self.data.ties
        rng = self.data.rng
        degrees = ties.placed_degrees.sum(0)[:, None]
        d = ties.dyads.basis.n_latent
        # The draw depends on the ids, and not on their order in the table.
        self._ranks = np.argsort(np.argsort(ties.dyads.network.persons.labels.to_numpy(str)))
        z = degrees.new_tensor(rng.normal(size=(len(degrees), d))[self._ranks])
        mean = float(degrees.mean())
        for _ in range(_POWER_STEPS):
            dyads = self.data.minibatch()
            residual = observed_pull(ties, z) - expected_pull(
                dyads, dyads.predictor(self.theta, self.effects, 0 * z.T), z
            )
            z = z + 2 * mean**0.5 * residual / (degrees + mean)
            values, axes = torch.linalg.eigh(z.T @ z / len(z))
            z = z @ (axes / values.clamp(min=1e-12).sqrt()) @ axes.T
        prior = z.new_full((d,), mean**-0.5)
        return Positions(z.clamp(-3, 3) * (prior / 4).sqrt(), degrees[..., None] * prior.diag(), prior)

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self.average = 0 * self.positions.means
        self.mean_theta = 0 * self.theta
        waiting = self.data.ties.dyads.model.terms.dependent & (self.current_epoch < _FIRST_EPOCHS)
        self.free = np.isfinite(self.ridge) & ~waiting

    @torch.inference_mode()
    def training_step(self, batch: int) -> None:
        ties = self.data.ties
        dyads = self.data.minibatch()
        positions = self.positions
        rate = _FIRST_RATE if self.current_epoch < _FIRST_EPOCHS else _LATER_RATE
        deviations = positions.deviations(self.data.rng.normal(size=positions.means.shape)[self._ranks])
        draws = [positions.means + deviations, positions.means - deviations]
        predictors = [dyads.predictor(self.theta, self.effects, z.T) for z in draws]
        both = [expectations(dyads, at, z) for at, z in zip(predictors, draws, strict=True)]
        expected = Expectations(*((a + b) / 2 for a, b in zip(*both, strict=True)))
        if not batch:
            (moments,) = dyads.sum(
                predictors[0], lambda _, means: [dyads.family.covariances(means)], SecondMoments
            )
            self._curvature = moments.cpu().numpy()[np.ix_(self.free, self.free)] + np.diag(
                self.ridge[self.free]
            )
            self._total = float(both[0].degrees.sum())
        self._step_terms(expected, rate)
        moved = positions.stepped(
            observed_pull(ties, positions.means) - expected.pull, expected.information, rate
        )
        self.positions, axes = moved.with_best_prior()
        self.average = self.average @ axes + self.positions.means / _STEPS_AN_EPOCH
        self.mean_theta += self.theta / _STEPS_AN_EPOCH

    def _step_terms(self, expected: Expectations, rate: float) -> None:
        ties = self.data.ties
        score = (ties.statistics - expected.statistics.cpu().numpy())[self.free]
        score -= self.ridge[self.free] * self.theta[self.free]
        # Information grows with the ties that are expected.
        step = (
            rate
            * np.linalg.solve(self._curvature, score)
            / max(float(expected.degrees.sum()) / self._total, 1)
        )
        spreads = ties.dyads.model.terms.spreads[self.free]
        self.theta[self.free] += step / np.abs(step * spreads).max(initial=1)
        if self.effects is not None and self.prior:
            means, variances = self.prior
            gaps = variances * (ties.placed_degrees - expected.degrees) - (self.effects - means)
            self.effects = self.effects + (rate / 2 * gaps / (1 + variances * expected.degrees)).clamp(-1, 1)

    def on_train_epoch_end(self) -> None:
        signal = self.average.square().mean(0) / self.positions.prior
        kept = signal > (_FIRST_SIGNAL if self.current_epoch < _FIRST_EPOCHS else _LATER_SIGNAL)
        before = self._before
        self.positions = self.positions.only(kept)
        self.average = self.average[:, kept]
        self._before = signal[kept]
        self.log_dict({"positions/dimensions": float(kept.sum())})
        steady = before is not None and bool(kept.all() and (signal - before).abs().max() < _SETTLED)
        self.settled = not kept.any() or (steady and self.current_epoch > _FIRST_EPOCHS)
        self.trainer.should_stop = self.settled

    @torch.inference_mode()
    def evidence(self) -> float:
        """A lower bound on the log of the Bayes factor for the positions, against none."""
        ties = self.data.ties
        dyads = self.data.minibatch()
        (n, d) = self.average.shape

        def height(theta: np.ndarray, effects: Tensor | None, z: Tensor) -> float:
            log_z = NodePasses(dyads).expected(dyads.predictor(theta, effects, z.T), None, 0)[0]
            total = (observed_pull(ties, z) * z).sum() / 2 - log_z
            if effects is not None and self.prior:
                gaps = (effects - self.prior.means) ** 2 / self.prior.variances.clamp(min=1e-12)
                total += (effects * ties.placed_degrees - gaps / 2).sum()
            return float(total) + theta @ ties.statistics

        prior = self.positions.prior
        bounds = []
        widths = self.positions.root().diagonal(0, 1, 2).log().sum() + n * prior.log().sum() / 2
        for normal in self.data.rng.normal(size=(_DRAWS, n, d))[:, self._ranks]:
            for sign in (1, -1):
                z = self.average + sign * self.positions.deviations(normal)
                divergence = float((z**2 / prior).sum() / 2 + widths) - (normal**2).sum() / 2
                bounds.append(height(self.mean_theta, self.effects, z) - divergence)
        return float(np.mean(bounds)) - height(*self._without, 0 * self.average)

    @torch.inference_mode()
    def mutual_offset(self) -> float:
        """What reciprocity must gain for the mean positions to give as many mutual dyads as the draws.

        The draws give as many as there are, and as many ties. The intercept makes up for the latter.
        """
        ties = self.data.ties
        terms = self.data.ties.dyads.model.terms
        signs = [sum(SIGNS.get(term.part, [1])) * (term.role == "reciprocity") for term in terms.entries]
        mutual = signs * self.free
        if not (mutual.any() and self.average.shape[1] and ties.n_mutual):
            return 0.0
        dyads = self.data.minibatch()
        shifts = np.zeros(2)
        both = np.stack([terms.intercepts, mutual])
        for _ in range(4):
            at = dyads.predictor(self.mean_theta + shifts @ both, self.effects, self.average.T)
            first, second = (
                each.cpu().numpy()
                for each in dyads.sum(
                    at, lambda _, means: [means, dyads.family.covariances(means)], FirstSums, SecondMoments
                )
            )
            shifts += np.linalg.solve(both @ second @ both.T, both @ (ties.statistics - first)).clip(-1, 1)
        return float(shifts[1])
