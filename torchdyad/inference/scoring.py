"""How well a fit predicts dyads that it has not seen."""

import numpy as np
import torch

from torchdyad.model import Likelihood


@torch.inference_mode()
def held_out_scores(likelihood: Likelihood, theta: np.ndarray) -> dict[str, float]:
    """The log-likelihood of a share of dyads, and the average precision of the ranking of its ties."""
    scores = {
        "dyads": likelihood.n_dyads,
        "ties": likelihood.n_edges,
        "loglik": -likelihood.evaluate(theta)[0],
    }
    tiling, cells = likelihood.tiling, likelihood.tiling.ties()

    def probabilities(values: torch.Tensor) -> torch.Tensor:
        # Rounded, so that dyads with equal features tie in the ranking.
        return likelihood.family.tie_probabilities(values[1:]).flatten(1).float()

    found = [np.empty(0, np.float32)]
    for tile, values, _ in likelihood.sweep(theta):
        present = tiling.present(tile).flatten() > 0
        found += [
            p[where[present[where]]].cpu().numpy()
            for p, (where, _) in zip(probabilities(values), cells[tile], strict=False)
        ]
    if likelihood.ranks > 1:
        everyone: list = [None] * likelihood.ranks
        torch.distributed.all_gather_object(everyone, found)
        found = [part for parts in everyone for part in parts]
    levels, hits = np.unique(np.concatenate(found), return_counts=True)

    cuts = torch.from_numpy(levels).to(tiling.device)
    counts = torch.zeros(len(levels) + 1, dtype=torch.int64, device=tiling.device)
    for tile, values, _ in likelihood.sweep(theta):
        inside = probabilities(values)[:, tiling.present(tile).flatten() > 0]
        counts += torch.bincount(
            torch.searchsorted(cuts, inside.flatten(), right=True), minlength=len(counts)
        )
    precision = np.cumsum(hits[::-1]) / np.cumsum(likelihood.gathered(counts)[:0:-1])
    return {
        **scores,
        "average_precision": float(precision @ hits[::-1] / hits.sum()) if len(hits) else np.nan,
    }
