"""Finding notices by their codes, so that no test depends on their wording to tell them apart."""

import contextlib
import functools
from pathlib import Path

import pytest

import torchdyad as td


@functools.cache
def _source():
    return "".join(path.read_text("utf-8") for path in Path(td.__file__).parent.rglob("*.py"))


def with_code(thing, code):
    """Those of a fit's or a network's notices that have this code. A misspelt code is an error."""
    assert f'"{code}"' in _source(), f"no notice has the code {code}"
    return [each for each in getattr(thing, "notices", thing) if each.code == code]


def notice(thing, code):
    """The one notice with this code."""
    (found,) = with_code(thing, code)
    return found


@contextlib.contextmanager
def raising(code):
    """Expects a notice with this code to be raised. The list that it gives then holds all such."""
    found = []
    with pytest.warns(td.Notice) as caught:
        yield found
    found += with_code(
        [each.message.args[0] for each in caught if issubclass(each.category, td.Notice)], code
    )
    assert found, f"no notice with the code {code} was raised"
