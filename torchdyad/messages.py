"""How torchdyad speaks to its user: one error class, one warning class, and their phrasing."""

import difflib
import sys
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The data or the settings cannot give a fit. The message names the cause and the remedy."""


class Degenerate(InputError):
    """A model from which no networks like the observed one can be drawn."""


class Notice(UserWarning):
    """Something about the data or the fit that a reader of the results should know."""


class Forewarning(Notice):
    """What a user should hear before a fit has ended. The command line prints it at once."""


def warn_now(notice: str) -> None:
    warnings.warn(notice, Forewarning, stacklevel=2)


def announce(notices: Iterable[str]) -> None:
    """Raise each notice as a warning."""
    for notice in notices:
        warnings.warn(notice, Notice, stacklevel=3)


def printable(text: str) -> str:
    """The text as standard output can take it, which on Windows may have no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in {"λ": "lambda", "Σ": "Sigma", "θ": "theta", "→": "->", "−": "-", "±": "+/-"}.items():
        text = text if sign.encode(encoding, "ignore") else text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def wrapped(paragraphs: Iterable[str], indent: str = "") -> str:
    """For a terminal. ``indent`` stands before each later line of a paragraph."""
    fill = textwrap.TextWrapper(110, "", indent, break_on_hyphens=False, break_long_words=False).fill
    return "\n".join(map(fill, paragraphs))


def progress_bar(title: str, shown: bool, **settings: Any) -> Any:
    """A bar on standard error, which appears once the work has taken two seconds."""
    from tqdm import tqdm

    pause = 0.1 if sys.stderr.isatty() else 2
    return tqdm(desc=title, delay=2, mininterval=pause, leave=False, disable=not shown, **settings)


def count(number: int, noun: str) -> str:
    """``count(1200, "tie")`` is ``"1,200 ties"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int | None = 5) -> str:
    """The first ``most`` items, and how many more there are."""
    words = [str(item) for item in items]
    if most is None or len(words) <= most:
        return ", ".join(words)
    return f"{', '.join(words[:most])} and {len(words) - most:,} more"


def unknown(what: str, name: object, choices: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among ``choices``, suggesting the nearest one."""
    by_case = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    if near:
        advice = f"Did you mean '{by_case[near[0]]}'?"
    else:
        advice = f"Choose from: {listing(by_case.values(), 12)}." if by_case else "There are none."
    return InputError(f"{where + ': ' if where else ''}unknown {what} '{name}'. {advice}")


def first_line(error: BaseException) -> str:
    """A library's error, cut down to fit inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def require_format(saved: dict, newest: int, what: str) -> None:
    """Refuse something saved in a format that is newer than ``newest``."""
    if saved["format"] > newest:
        raise InputError(
            f"{what} has format {saved['format']}, and this version reads up to {newest}. Upgrade torchdyad."
        )
