"""The public surface as plain data. ``python -m tests.support.surface`` prints it, to record a release.

The surface is a list: the names that earlier releases have promised, and those in ``TAUGHT``. Nothing else
becomes a promise, though its name may have no underscore.
"""

import functools
import inspect
import json
from dataclasses import MISSING, fields
from pathlib import Path

import torchdyad as td
from torchdyad.cli.arguments import COMMANDS

# What the manual has come to teach since the last release.
TAUGHT = ["as_fit", "sweep", "Fit.evaluate", "similarity.Graph", "similarity.TwoTower"]
TAUGHT += ["plots.varying", "Fit.varying", "Fit.sample", "Network.sample"]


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


def promised():
    names = set(TAUGHT)
    for file in (Path(__file__).parents[1] / "saved").glob("release_*/surface.json"):
        names |= set(json.loads(file.read_text("utf-8"))["names"])
    return sorted(names)


def find(name):
    """What a dotted name stands for: None for a field of instances, and ``MISSING`` if it is gone."""
    *owners, last = name.split(".")
    owner = functools.reduce(lambda thing, part: getattr(thing, part, MISSING), owners, td)
    if any(last in vars(base).get("__annotations__", ()) for base in getattr(owner, "__mro__", ())):
        return getattr(owner, last, None)
    return getattr(owner, last, MISSING)


def surface():
    things = {name: thing for name in promised() if (thing := find(name)) is not MISSING}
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
