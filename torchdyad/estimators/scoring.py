"""How well a fit predicts dyads that it has not seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.estimators.ranking import Ranking
from torchdyad.fitting.dispersion import true_loglik


@torch.inference_mode()
def held_out_scores(loss: Loss, theta: np.ndarray) -> dict[str, float]:
    """The log-likelihood of the dyads of a ``loss``, and the scores of the ranking of all of them."""
    loglik = true_loglik(loss.ties, -float(loss.evaluate(theta).values.sum()))
    ties = int((loss.dyads.family.tie_probabilities(loss.ties.tied[1].T) > 0).sum())
    dyads, at = Loss.of(replace(loss.dyads, cellwise=True), loss.effects).point(theta)
    return {"dyads": loss.dyads.n_dyads, "ties": ties, "loglik": loglik, **_ranking(dyads, at).scores()}


def _ranking(dyads: DyadSum, at: Predictor) -> Ranking:
    """One pass finds the ties' probabilities, and a second counts all pairs between and at those."""
    of_ties = [np.empty(0, np.float32), *(tied.cpu().numpy() for _, tied in _probabilities(dyads, at))]
    if dyads.placement.ranks > 1:
        everyone: list = [None] * dyads.placement.ranks
        torch.distributed.all_gather_object(everyone, of_ties)
        of_ties = [part for parts in everyone for part in parts]
    distinct, ties = np.unique(np.concatenate(of_ties), return_counts=True)

    # Bin 2k + 1 holds the pairs that equal the k-th of the distinct values, and bin 2k those just below.
    cuts = np.column_stack([distinct, np.nextafter(distinct, np.float32(np.inf))]).ravel()
    placed = torch.from_numpy(cuts).to(dyads.placement.device)
    bins = torch.zeros(len(cuts) + 1, dtype=torch.int64, device=dyads.placement.device)
    for of_all, _ in _probabilities(dyads, at):
        bins += torch.bincount(torch.searchsorted(placed, of_all, right=True), minlength=len(bins))
    others = dyads.gathered(bins).cpu().numpy()[::-1].copy()
    others[1::2] -= ties[::-1]
    return Ranking(
        ties=ties[::-1], above=np.cumsum(others)[:-1:2], level=others[1::2], others=int(others.sum())
    )


def _probabilities(dyads: DyadSum, at: Predictor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each tile and direction, those of all its pairs and those of its ties.

    They are rounded to float32, so that dyads with equal features are level in the ranking.
    """
    for tile, means in dyads.scan(at):
        present = tile.present().flatten() > 0
        by_direction = dyads.family.tie_probabilities(means).flatten(1).float()
        for chances, (cells, _) in zip(by_direction, dyads.tie_cells[tile], strict=True):
            yield chances[present], chances[cells[present[cells]]]
