"""Who, and which blocks, were not there in a wave."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.data.panel import PRESENT
from torchdyad.data.record import Record
from torchdyad.data.sample import has_dyads
from torchdyad.io.assembly import without_dyads
from torchdyad.io.cleaning.answers import empty_blocks
from torchdyad.messages import listing


def never_tied(waves: Mapping[str, Graph]) -> np.ndarray:
    """(n,) who has no tie in any wave."""
    return np.sum([wave.degrees for wave in waves.values()], 0) == 0


def without_unasked_blocks(
    waves: dict[str, Graph], frames: Mapping[str, pd.DataFrame], record: Record
) -> dict[str, Graph]:
    """The waves, with all dyads unobserved in a block that has no tie in one and should have many."""
    first = next(iter(waves.values()))
    if first.blocks is None:
        return waves
    present = [frames[name][PRESENT].to_numpy(bool) for name in waves]
    blocks = pd.unique(first.nodes[first.blocks])
    result = dict(waves)
    skipped = []
    for name, empty in zip(waves, empty_blocks(list(waves.values()), present), strict=True):
        if empty.any():
            people = np.flatnonzero(empty[first.block_codes])
            result[name] = without_dyads(waves[name], waves[name].unobserved, people, Record(name))
            skipped.append(f"{listing(blocks[empty], 8)} in wave {name}")
    if skipped:
        record.note("not asked", f"'{first.blocks}' {'; '.join(skipped)}")
        record.warn(
            "block_not_asked",
            f"There is no tie at all in '{first.blocks}' {'; '.join(skipped)}. So nobody was asked there, "
            "and the steps to and from that wave are left out for it.",
        )
    return result


def note_absences(waves: Mapping[str, Graph], frames: Mapping[str, pd.DataFrame], record: Record) -> None:
    """Record who is not listed in each wave, and warn of those who are listed and have lost all ties."""
    ever = ~never_tied(waves)
    silent = []
    for name, wave in waves.items():
        there = frames[name][PRESENT].to_numpy(bool)
        if not there.all():
            record.note("absent", f"{listing(wave.ids[~there])} in wave {name}")
        alone = there & ever & has_dyads(wave) & (wave.degrees == 0)
        if alone.any() and wave.n_edges > 2 * there.sum():
            silent.append(f"{listing(wave.ids[alone])} have no tie in wave {name}")
    if silent:
        record.warn(
            "silent_in_wave",
            f"{'; '.join(silent)}, and count as having chosen so. If they were absent, list them by wave in "
            "`nonrespondents`, or give the node table a column of waves, with a row for each who was there.",
        )
