"""What all classes of options check."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, Union, get_args, get_origin

from torchdyad.messages import InputError, unknown


def as_list(value: Any) -> list[Any]:
    """An option's value as a list: None is empty, and one word, number or mapping is its only item."""
    if value is None:
        return []
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [value]
    return list(value)


@dataclass(kw_only=True)
class Options:
    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            kind = option.type
            if value is not None and get_origin(kind) is Union and get_origin(get_args(kind)[0]) is Literal:
                kind = get_args(kind)[0]
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise unknown(option.name, value, get_args(kind))
            if kind in (bool, bool | None) and value not in (True, False, None):
                raise InputError(f"{option.name} must be true or false, not {value!r}.")
            if get_origin(kind) is list:
                setattr(self, option.name, as_list(value))
            if get_origin(kind) is dict and value is None:
                setattr(self, option.name, {})
            elif get_origin(kind) is dict and not isinstance(value, Mapping):
                raise InputError(f"{option.name} must map names to values, not be {value!r}.")

    def _number(self, name: str, low: float, high: float = math.inf, whole: bool = False) -> None:
        value = getattr(self, name)
        kind: Any = Integral if whole else Real
        if value is not None and not (isinstance(value, kind) and low <= value < high):
            below = "" if high == math.inf else f" and below {high:g}"
            raise InputError(
                f"{name} must be a {'whole ' * whole}number of at least {low:g}{below}, not {value!r}."
            )
