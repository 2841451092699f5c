"""``torchdyad predict``."""

import re
from pathlib import Path
from typing import Any

import torchdyad
from torchdyad.atomic import write_file
from torchdyad.cli.fit import SAVED_FIT
from torchdyad.cli.folder import as_csv
from torchdyad.data.graph import SECOND
from torchdyad.flags import as_flags
from torchdyad.io.sources import ties_from
from torchdyad.messages import InputError, count
from torchdyad.network import read_attributes
from torchdyad.options import ReadOptions

_OURS = b"source,target,probability"


def run(settings: dict[str, Any]) -> None:
    if not settings["fit"] or (settings["pairs"] is None) == (settings["top"] is None):
        raise InputError("Give --fit, and either --pairs or --top.")
    if settings["nodes"] and settings["top"] is not None:
        raise InputError("--top ranks the ties among the fitted nodes. For new --nodes, list their --pairs.")
    out, saved = Path(settings["out"]).expanduser(), Path(settings["fit"]).expanduser()
    if out.is_dir() or (out.is_file() and out.stat().st_size and not out.read_bytes().startswith(_OURS)):
        raise InputError(f"{out} is no table of predictions, and will not be replaced. Choose another `out`.")
    fit = torchdyad.load(saved / SAVED_FIT if saved.is_dir() else saved)
    if settings["pairs"] is None:
        table = fit.top_ties(settings["top"])
    else:
        known = {label.removeprefix(SECOND) for label in fit.network.labels}
        known |= set(map(str, read_attributes(settings["nodes"]).index)) if settings["nodes"] else set()
        listed = ties_from(settings["pairs"], "pairs", ReadOptions(layout="edges", weight=False), known)
        try:
            table = fit.predict(listed.ids[listed.pairs], settings["nodes"])
        except InputError as error:
            raise InputError(
                re.sub("^(pairs|nodes):", lambda found: f"{settings[found[1]]}:", str(error))
            ) from error
        for notice in listed.record.notices:
            print(f"Notice: {as_flags(notice)}")
    write_file(out, as_csv(table))
    print(f"Wrote the probabilities of {count(len(table), 'pair')} to {out}.")
