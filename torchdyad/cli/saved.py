"""Opening a saved fit for a command, and saying which model it is."""

from pathlib import Path
from typing import TYPE_CHECKING

import torchdyad
from torchdyad.cli.fit import SAVED_FIT
from torchdyad.cli.folder import CHECKED
from torchdyad.messages import has_code

if TYPE_CHECKING:
    from torchdyad.api.result import Fit


def opened(given: str) -> tuple["Fit", list[str]]:
    """The fit in a file or a run folder, and sentences on it."""
    from torchdyad.results import labels

    file = path / SAVED_FIT if (path := Path(given).expanduser()).is_dir() else path
    fit = torchdyad.load(file)
    title, checked, beside = labels.title(fit), fit.checks, file.parent / CHECKED
    sentences = [f"Used {title}, from {file}."]
    if checked and checked.title not in ("", title):
        where = (
            f"To use it, give --fit {beside}"
            if (beside / SAVED_FIT).is_file()
            else f"It is in the folder {CHECKED} of that run"
        )
        sentences.append(f"The report leads with another: {checked.title}. {where}.")
    elif not (checked and checked.title) and (
        labels.is_shrunken(fit) or has_code(fit.notices, "degrees_vary")
    ):
        sentences.append(
            f"It is not the checked model, which `torchdyad fit` writes to the folder {CHECKED}."
        )
    return fit, sentences
