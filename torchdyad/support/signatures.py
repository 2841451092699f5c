"""Gives a function that takes ``**options`` the signature and the help of the class that defines them."""

import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, ParamSpec, Protocol, TypeVar

P = ParamSpec("P")
R = TypeVar("R", covariant=True)


class Fitting(Protocol[P, R]):
    def __call__(self, network: Any, *args: P.args, **options: P.kwargs) -> R: ...


class Reading(Protocol[P, R]):
    def __call__(self, edges: Any, nodes: Any = None, *args: P.args, **options: P.kwargs) -> R: ...


def fitting_with(kind: Callable[P, Any]) -> Callable[[Callable[..., R]], Fitting[P, R]]:
    return lambda function: _spelt_out(function, kind)


def reading_with(kind: Callable[P, Any]) -> Callable[[Callable[..., R]], Reading[P, R]]:
    return lambda function: _spelt_out(function, kind)


def default_of(option: Any) -> Any:
    return option.default if option.default_factory is MISSING else option.default_factory()


def _spelt_out(function: Any, kind: Any) -> Any:
    """Editors read the types above; ``inspect`` and ``help`` read what this sets."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    options = [
        inspect.Parameter(
            each.name, inspect.Parameter.KEYWORD_ONLY, default=default_of(each), annotation=each.type
        )
        for each in fields(kind)
    ]
    function.__signature__ = signature.replace(parameters=own + options)
    documented = (inspect.cleandoc(base.__doc__ or "").partition("Args:\n")[2] for base in kind.__mro__[::-1])
    lines = textwrap.indent("\n".join(filter(None, documented)), "    ")
    function.__doc__ = re.sub(r"(?m)^ +\*\*options:.*(\n {12}.*)*", lambda _: lines, function.__doc__ or "")
    return function
