"""``torchdyad predict``."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchdyad.cli.folder import as_csv
from torchdyad.cli.saved import opened
from torchdyad.data.graph import SECOND
from torchdyad.io.sources import ties_from
from torchdyad.messages import InputError, count, wrapped
from torchdyad.network import read_attributes
from torchdyad.options import ReadOptions
from torchdyad.options.flags import as_flags
from torchdyad.support.atomic import write_file

_OURS = (b"source,target,probability", b"source,target,expected")


def run(settings: dict[str, Any]) -> None:
    if not settings["fit"] or (settings["pairs"] is None) == (settings["top"] is None):
        raise InputError("Give --fit, and either --pairs or --top.")
    if (settings["nodes"] or settings["ties"]) and settings["top"] is not None:
        raise InputError(
            "--top ranks the ties among the fitted nodes. For new --nodes or --ties, list their --pairs."
        )
    out = Path(settings["out"]).expanduser()
    if out.is_dir() or (out.is_file() and out.stat().st_size and not out.read_bytes().startswith(_OURS)):
        raise InputError(f"{out} is no table of predictions, and will not be replaced. Choose another `out`.")
    fit, about = opened(settings["fit"], settings["modules"])
    if settings["pairs"] is None:
        table = fit.top_ties(settings["top"], device=settings["device"])
    else:
        known = {label.removeprefix(SECOND) for label in fit.network.labels}
        known |= set(map(str, read_attributes(settings["nodes"]).index)) if settings["nodes"] else set()
        pairs = _pairs(settings["pairs"], known)
        ties = _pairs(settings["ties"], known) if settings["ties"] else None
        try:
            table = fit.predict(pairs, settings["nodes"], ties=ties, device=settings["device"])
        except InputError as error:
            raise InputError(
                re.sub("^(pairs|nodes|ties):", lambda match: f"{settings[match[1]]}:", str(error))
            ) from error
    write_file(out, as_csv(table))
    if "given" in table.attrs:
        about.append(f"Each probability is given {table.attrs['given']}.")
    print(wrapped(about))
    print(
        f"Wrote the {'probabilities' if 'probability' in table else 'expected counts'} of "
        f"{count(len(table), 'pair')} to {out}."
    )


def _pairs(file: str, known: set[str]) -> np.ndarray:
    """(m, 2) ids from an edge list. The notices of its reading are printed."""
    listed = ties_from(file, "pairs", ReadOptions(layout="edges", weight=False), known)
    for notice in listed.record.notices:
        print(f"Notice: {as_flags(notice)}")
    return listed.ids[listed.pairs]
