"""Every setting, once: the keywords of ``read_network`` and ``fit``, the flags, and the YAML keys.

This package imports nothing heavy, so that ``--help`` and a misspelt flag are answered at once.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from torchdyad.messages import InputError, unknown
from torchdyad.options.base import Options
from torchdyad.options.design import DesignOptions, StudyOptions, SweepOptions
from torchdyad.options.fitting import FitOptions
from torchdyad.options.reading import ReadOptions
from torchdyad.options.terms import ROLES, TermOptions
from torchdyad.support.signatures import default_of

__all__ = [
    "ROLES",
    "DesignOptions",
    "FitOptions",
    "ReadOptions",
    "StudyOptions",
    "SweepOptions",
    "TermOptions",
]

O = TypeVar("O", bound=Options)  # noqa: E741


def from_keywords(kind: type[O], keywords: Mapping[str, Any]) -> O:
    """The options that ``keywords`` set; a misspelt one gets a suggestion."""
    names = [option.name for option in fields(kind)]
    for name in keywords:
        if name not in names:
            if name in {option.name for option in fields(ReadOptions)}:
                raise InputError(f"'{name}' is an option for reading the network. Pass it to read_network.")
            raise unknown("option", name, names)
    return kind(**keywords)


def implied_by(saved: Mapping[str, Any], kind: type[Options]) -> dict[str, Any]:
    """The options that settings saved by an earlier release lack, with the values that it worked by."""
    return {
        option.name: option.metadata.get("formerly", default_of(option))
        for option in fields(kind)
        if option.name not in saved
    }


def changed(settings: Mapping[str, Any], *kinds: type) -> dict[str, Any]:
    """The settings of these classes that differ from their defaults."""
    usual = "robust" if settings.get("family") == "poisson" else "model"
    settings = {name: value for name, value in settings.items() if (name, value) != ("cov_type", usual)}
    options = (option for kind in kinds for option in fields(kind) if option.name in settings)
    return {
        option.name: settings[option.name]
        for option in options
        # A decay of 0 equals False.
        if settings[option.name] != default_of(option)
        or option.name == "closure"
        and settings["closure"] is not False
    }


def keywords(options: Options) -> dict[str, Any]:
    """The options by name, not copied."""
    return {option.name: getattr(options, option.name) for option in fields(options)}
