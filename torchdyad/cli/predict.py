"""``torchdyad predict``."""

import re
from pathlib import Path
from typing import Any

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
    if settings["nodes"] and settings["top"] is not None:
        raise InputError("--top ranks the ties among the fitted nodes. For new --nodes, list their --pairs.")
    out = Path(settings["out"]).expanduser()
    if out.is_dir() or (out.is_file() and out.stat().st_size and not out.read_bytes().startswith(_OURS)):
        raise InputError(f"{out} is no table of predictions, and will not be replaced. Choose another `out`.")
    fit, about = opened(settings["fit"])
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
    about += [f"Each probability is given {table.attrs.get('given')}."] * ("given" in table.attrs)
    print(wrapped(about))
    print(
        f"Wrote the {'probabilities' if 'probability' in table else 'expected counts'} of "
        f"{count(len(table), 'pair')} to {out}."
    )
