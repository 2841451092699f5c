"""How torchdyad speaks to its user: errors, notices, and their phrasing."""

import difflib
import enum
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


class Severity(enum.IntEnum):
    """How much a message bears on the figures."""

    NOTE = 0
    """It says what was done."""
    CAUTION = 1
    """Something was assumed that may be wrong."""
    SERIOUS = 2
    """Some figures should not be quoted as they stand."""


class Message(str):
    """The text of a notice, with what a program needs to know of it. No logic reads the text itself.

    Attributes:
        code: The kind of notice, such as ``separation``.
        subjects: The terms, columns or ids that it is about.
        severity: How much it bears on the figures.
    """

    code: str
    subjects: tuple[str, ...]
    severity: Severity

    def __new__(
        cls, code: str, text: str, subjects: Iterable[object] = (), severity: Severity = Severity.CAUTION
    ) -> "Message":
        message = super().__new__(cls, text)
        message.code = code
        message.subjects = tuple(str(subject) for subject in subjects)
        message.severity = Severity(severity)
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, (self.code, str(self), self.subjects, self.severity)

    def prefixed(self, prefix: str) -> "Message":
        """The same message with some words before its text, such as the wave that it is about."""
        return Message(self.code, prefix + self, self.subjects, self.severity)


def note(code: str, text: str, subjects: Iterable[object] = ()) -> Message:
    """A message that only says what was done."""
    return Message(code, text, subjects, Severity.NOTE)


def serious(code: str, text: str, subjects: Iterable[object] = ()) -> Message:
    """A message that some figures should not be quoted as they stand."""
    return Message(code, text, subjects, Severity.SERIOUS)


def has_code(messages: Iterable[Message], code: str) -> bool:
    return any(message.code == code for message in messages)


def warn_now(message: Message) -> None:
    """Raise a message as a warning that the command line does not hold back."""
    warnings.warn(message, Forewarning, stacklevel=2)


def announce(messages: Iterable[Message]) -> None:
    """Raise each message as a warning."""
    for message in messages:
        warnings.warn(message, Notice, stacklevel=3)


def printable(text: str) -> str:
    """The text as standard output can take it, which on Windows may have no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in {"λ": "lambda", "Σ": "Sigma", "θ": "theta", "→": "->", "−": "-", "±": "+/-"}.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelt)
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


def joined(words: Iterable[str]) -> str:
    """``joined("abc")`` is ``"a, b and c"``."""
    *most, last = words
    if not most:
        return last
    return f"{', '.join(most)} and {last}"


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
