"""Opening a saved fit for a command, and saying which model it is."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchdyad
from torchdyad.cli.arguments import parse
from torchdyad.cli.fit import SAVED_FIT
from torchdyad.cli.folder import CHECKED
from torchdyad.messages import InputError, has_code

if TYPE_CHECKING:
    from torchdyad.api.result import Fit


def opened(given: str, config: str | None = None) -> tuple["Fit", list[str]]:
    """The fit in a file or a run folder, and sentences on it. A ``config`` names the user's own classes."""
    from torchdyad.results import labels

    file = path / SAVED_FIT if (path := Path(given).expanduser()).is_dir() else path
    fit = torchdyad.load(file)
    if config:
        fit = torchdyad.load(file, _own_modules(fit, config))
    title = labels.title(fit)
    checked = fit.checks
    beside = file.parent / CHECKED
    sentences = [f"Used {title}, from {file}."]
    if checked and checked.title not in ("", title):
        if (beside / SAVED_FIT).is_file():
            where = f"To use it, give --fit {beside}"
        else:
            where = f"It is in the folder {CHECKED} of that run"
        sentences.append(f"The report leads with another: {checked.title}. {where}.")
    elif not (checked and checked.title) and (
        labels.is_shrunken(fit) or has_code(fit.notices, "degrees_vary")
    ):
        sentences.append(
            f"It is not the checked model, which `torchdyad fit` writes to the folder {CHECKED}."
        )
    return fit, sentences


def _own_modules(fit: "Fit", config: str) -> dict[str, Any]:
    """By term, a new instance of each class that the saved fit lacks, as its run's ``config`` names it."""
    from torchdyad.dependence import Dependence
    from torchdyad.results.saving.terms import Absent
    from torchdyad.support.plugins import resolve
    from torchdyad.terms.modules import similarity_of

    _, settings = parse(["inspect", f"--config={config}"])
    modules: dict[str, Any] = {}
    for term in (part for whole in fit.terms.entries for part in whole.simple()):
        _, module = fit.terms.part(term) or (None, None)
        if not isinstance(module, Absent):
            continue
        role = term.word if term.role == "skew" else term.role
        named = settings.get(role)
        if not isinstance(named, dict) or named.get(term.subject) is None:
            raise InputError(
                f"{config} names no class for {module.term}. Give the config of the fit's own run."
            )
        spec = named[term.subject]
        modules[module.term] = similarity_of(spec) if role in ("homophily", "affinity") else spec
    for spec in settings["dependence"]:
        if not isinstance(spec, str):
            own = resolve(spec, Dependence, {}, "dependence")
            modules[own.name] = own
    return modules
