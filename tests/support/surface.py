"""The public surface as plain data. ``python -m tests.support.surface`` prints it, to record a release."""

import inspect
import json
from dataclasses import MISSING, fields

import torchdyad as td
from torchdyad.cli.arguments import COMMANDS


def arguments(function):
    """Each named argument, with its position if it has one, and its default."""
    return {
        name: [
            k if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for k, (name, each) in enumerate(inspect.signature(function).parameters.items())
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def members(kind):
    """What a class, or a base class of ours, defines."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchdyad")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_") or name in ("__init__", "__call__"))


def surface():
    things = {name: getattr(td, name) for name in td.__all__}
    for prefix, module in list(things.items()):
        if inspect.ismodule(module):
            things |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for prefix, kind in list(things.items()):
        if inspect.isclass(kind):
            things |= {f"{prefix}.{name}": getattr(kind, name, None) for name in members(kind)}
    names = {name: arguments(thing) if inspect.isfunction(thing) else {} for name, thing in things.items()}
    keys = {
        f"{command} --{option.name}": repr(
            option.default_factory() if option.default is MISSING else option.default
        )
        for command, (_, kinds) in COMMANDS.items()
        for kind in kinds
        for option in fields(kind)
    }
    return {"names": names, "commands": list(COMMANDS), "keys": keys}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1, ensure_ascii=False))
