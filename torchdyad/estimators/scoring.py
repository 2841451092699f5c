"""How well a fit predicts dyads that it has not seen."""

from dataclasses import replace

import numpy as np
import torch

from torchdyad.engine.loss import Loss
from torchdyad.fitting.dispersion import true_loglik


@torch.inference_mode()
def held_out_scores(loss: Loss, theta: np.ndarray) -> dict[str, float]:
    """The log-likelihood of some dyads, and the average precision of the ranking of their ties."""
    loglik, tied = true_loglik(loss.ties, -float(loss.evaluate(theta).values.sum())), loss.ties.tied[1]
    ties = int((loss.dyads.family.tie_probabilities(tied.T) > 0).sum())
    scores = {"dyads": loss.dyads.n_dyads, "ties": ties, "loglik": loglik}
    dyads, at = Loss.of(replace(loss.dyads, cellwise=True), loss.effects).point(theta)

    def probabilities(means: torch.Tensor) -> torch.Tensor:
        # Rounded, so that dyads with equal features tie in the ranking.
        return dyads.family.tie_probabilities(means).flatten(1).float()

    found = [np.empty(0, np.float32)]
    for tile, means in dyads.scan(at):
        present = tile.present().flatten() > 0
        sides = zip(probabilities(means), dyads.tie_cells[tile], strict=True)
        found += [p[where[present[where]]].cpu().numpy() for p, (where, _) in sides]
    if dyads.placement.ranks > 1:
        everyone: list = [None] * dyads.placement.ranks
        torch.distributed.all_gather_object(everyone, found)
        found = [part for parts in everyone for part in parts]
    levels, hits = np.unique(np.concatenate(found), return_counts=True)

    cuts = torch.from_numpy(levels).to(dyads.placement.device)
    counts = torch.zeros(len(levels) + 1, dtype=torch.int64, device=dyads.placement.device)
    for tile, means in dyads.scan(at):
        inside = probabilities(means)[:, tile.present().flatten() > 0]
        counts += torch.bincount(
            torch.searchsorted(cuts, inside.flatten(), right=True), minlength=len(counts)
        )
    precision = np.cumsum(hits[::-1]) / np.cumsum(dyads.gathered(counts).cpu().numpy()[:0:-1])
    return {
        **scores,
        "average_precision": float(precision @ hits[::-1] / hits.sum()) if len(hits) else np.nan,
    }
