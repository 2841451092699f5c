"""Messages name a remedy once, as a Python keyword. This respells it as a flag, for the command line."""

import ast
import re
import shlex
from dataclasses import fields
from typing import Any

from torchdyad.options import DesignOptions, FitOptions, ReadOptions

_NAMES = "|".join(option.name for kind in (ReadOptions, FitOptions, DesignOptions) for option in fields(kind))
_VALUE = r"""True|False|-?\d+(?:\.\d+)?|'[^']*'|"[^"]*"|\[[^\[\]]*\]|\{[^{}]*\}"""
# What stands in quotation marks or in a term's brackets is the user's own text, and stays.
_PART = re.compile(
    rf"(?<!\w)'[^']*'|\w\([^()]*\)|`({_NAMES}|out|gof)`|(?<![\w=-])({_NAMES}|gof)=({_VALUE})(?!\w)"
)


def flag(name: str, value: Any) -> str:
    """``--name value``, as a shell takes it."""
    return f"--{name} {shlex.quote(_written(value, True))}"


def _written(value: Any, alone: bool = False) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_written(key)}: {_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = [_written(item) for item in value]
        bare = alone and items and all(re.fullmatch(r"-?[\w.]+", item) for item in items)
        return ",".join(items) if bare else f"[{', '.join(items)}]"
    if isinstance(value, str):
        plain = alone or (re.fullmatch(r"[^\W\d]\w*", value) and value.lower() not in _YAML_WORDS)
        if plain:
            return value
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return "null" if value is None else str(value).lower()


_YAML_WORDS = ("true", "false", "null", "yes", "no", "on", "off")


def as_flags(message: str) -> str:
    """``message`` with `name` as --name, and name=value as --name value."""

    def respelt(match: re.Match) -> str:
        if match[1]:
            return f"--{match[1]}"
        try:
            return flag(match[2], ast.literal_eval(match[3])) if match[2] else match[0]
        except (ValueError, SyntaxError):
            return match[0]

    return _PART.sub(respelt, message)
