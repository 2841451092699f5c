"""Flags and YAML keys, made from the same option classes as the Python keywords."""

import argparse
import itertools
import json
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace

from torchdyad import __version__
from torchdyad.cli.help import FIT_HELP
from torchdyad.messages import InputError, first_line, unknown
from torchdyad.options import DesignOptions, FitOptions, ReadOptions, StudyOptions, SweepOptions, TermOptions

T = TypeVar("T")


@dataclass(kw_only=True)
class FitFiles:
    """Files.

    Args:
        edges: The ties: an edge list, an adjacency matrix or a graph file. With `waves`, one for each wave.
        nodes: The node attributes. Several files are joined by id.
        gof: How many networks to simulate for the report's goodness of fit. By default 50 if that is quick.
        noise_test: How often to fit again with ten columns of random numbers, to count the terms they get.
        second_model: Whether to check the result under random node effects and under closure. By default each
            where it is needed and quick.
        report: Whether to refit, check and report. Without, only the tables and the fit itself are written.
        verbose: Also print the first fit, each criterion's choice, every notice, and how the files were read.
    """

    edges: str | list[str] | None = None
    nodes: str | list[str] | None = None
    gof: int | None = None
    noise_test: int = 0
    second_model: bool | None = None
    report: bool = True
    verbose: bool = False


@dataclass(kw_only=True)
class PredictFrom:
    """What to predict.

    Args:
        fit: A saved fit, or the folder that holds one.
        pairs: A file that lists the pairs, as an edge list does.
        top: In place of pairs, how many of the likeliest absent ties to list.
        nodes: A node table for ids that the fit has not seen.
        ties: A file of further ties that are known, such as those of the new nodes.
        modules: For a fit with classes of your own, the config that names them. They are imported and run.
        device: Where to compute, such as cuda.
    """

    fit: str | None = None
    pairs: str | None = None
    top: int | None = None
    nodes: str | None = None
    ties: str | None = None
    modules: str | None = None
    device: str = "cpu"


@dataclass(kw_only=True)
class SimulateFrom:
    """What to draw from: a saved fit, or theta with either nodes or features and n.

    Args:
        fit: A saved fit, or the folder that holds one.
        nodes: A node table.
        n: The number of nodes to draw from the features.
        effects: Whether the nodes of a saved fit keep their random effects, or get new ones.
    """

    fit: str | None = None
    nodes: str | None = None
    n: int | None = None
    effects: Literal["fitted", "new"] = "fitted"


COMMANDS: dict[str, tuple[str, tuple[type, ...]]] = {
    "fit": ("Fit a network, and write the results to a folder.", (FitFiles, ReadOptions, FitOptions)),
    "inspect": (
        "Show how the files are read. It takes the options of fit.",
        (FitFiles, ReadOptions, FitOptions),
    ),
    "predict": ("Write the probabilities of ties under a saved fit.", (PredictFrom,)),
    "demo": ("Write a small simulated school network, and fit it.", ()),
    "study": ("Run a simulation study.", (StudyOptions, FitOptions)),
    "sweep": (
        "Fit data sets × models × a grid × seeds, and compare them.",
        (SweepOptions, FitFiles, ReadOptions, FitOptions),
    ),
    "simulate": (
        "Draw one network from a config or a saved fit.",
        (SimulateFrom, DesignOptions, TermOptions),
    ),
}
_INPUTS = ("edges", "nodes", "unobserved", "fit", "pairs", "ties", "modules", "validation", "test")
_SWITCHES = ("waves", "blocks", "closure", "latent")
_NAMED = re.compile(r"[^{\[(=]+=.+")


def parse(arguments: list[str], needs_out: bool = True) -> tuple[str, dict[str, Any]]:
    """The command, and its settings: flags over configs over defaults."""
    top = argparse.ArgumentParser(
        "torchdyad", description="Which node attributes shape who ties to whom, and by how much."
    )
    top.add_argument("--version", action="version", version=f"torchdyad {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")
    for name, (about, _) in COMMANDS.items():
        commands.add_parser(name, help=about)
    if not arguments or arguments[0].startswith("-"):
        top.parse_args(arguments[:1] or ["--help"])
    command, *flags = arguments
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)

    parser, types = _parser(command)
    flags = list(_spelt(flags, types))
    if flags[-1:] == ["--help"] and command == "fit":
        print(FIT_HELP)
        raise SystemExit(0)
    if flags[-1:] == ["--help-all"]:
        flags = ["--help"]
    configs = argparse.ArgumentParser(f"torchdyad {command}", add_help=False, allow_abbrev=False)
    configs.add_argument("--config", action="append", default=[])
    given, flags = configs.parse_known_args(flags)
    # A class_path may name a module in the working directory, or beside a config.
    sys.path += [os.path.abspath(folder) for folder in (".", *map(os.path.dirname, given.config))]
    settings = parser.get_defaults()
    where = ""
    try:
        for file in given.config:
            where = f"{file}: "
            settings = parser.parse_object(_load(file, types), settings)
        where = ""
        parsed = _plain(parser.parse_args(flags, settings))
    except ArgumentError as error:
        raise InputError(
            f"{where}{_reason(error)}. See torchdyad {command} --help{'-all' if command == 'fit' else ''}."
        ) from error
    if needs_out and not parsed["out"] and command != "inspect":
        raise InputError(f"Name a {'file' if command == 'predict' else 'folder'} for the results with --out.")
    return command, {name: parsed[name] for name in types}


class Changes:
    """Lays further options over the ``settings`` of a command, checked as those of a config are."""

    def __init__(self, command: str, settings: dict[str, Any]) -> None:
        self._parser, self._types = _parser(command)
        self._settings = settings

    def applied(self, layers: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The settings with each of the ``layers`` in turn. Those are named by where they stand."""
        settings = dict(self._settings)
        for where, layer in layers.items():
            for key in layer.keys() - self._types.keys():
                raise unknown("option", key, self._types, where)
            given = {key: _as_typed(key, value, self._types[key]) for key, value in layer.items()}
            try:
                parsed = _plain(self._parser.parse_object(given, defaults=False)) if given else {}
            except ArgumentError as error:
                raise InputError(f"{where}: {_reason(error)}.") from error
            settings |= {key: parsed[key] for key in given}
        return settings


def options_of(kind: type[T], settings: dict[str, Any]) -> T:
    """The part of ``settings`` that one option class holds."""
    return kind(**{option.name: settings[option.name] for option in fields(kind)})  # type: ignore[arg-type]


def with_inputs(settings: dict[str, Any], move: Any) -> dict[str, Any]:
    """``settings`` with the function ``move`` applied to the path of each input file."""

    def moved(value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(path, str) for path in value):
            return [moved(path) for path in value]
        if isinstance(value, dict):
            return {name: moved(path) for name, path in value.items()}
        return str(move(value)) if isinstance(value, str) else value

    def covariate(value: Any) -> Any:
        """Of a file and its column, only the first is a path."""
        if isinstance(value, list) and value:
            return [moved(value[0]), *value[1:]]
        return moved(value)

    changed = {name: moved(value) if name in _INPUTS else value for name, value in settings.items()}
    if isinstance(given := settings.get("dyadic"), dict):
        changed["dyadic"] = {name: covariate(value) for name, value in given.items()}
    for part in ("datasets", "models"):
        if isinstance(given := settings.get(part), dict):
            changed[part] = {
                name: with_inputs(each, move) if isinstance(each, dict) else each
                for name, each in given.items()
            }
    if isinstance(given := settings.get("grid"), dict):
        changed["grid"] = {
            name: moved(values) if name in _INPUTS else values for name, values in given.items()
        }
    return changed


def _parser(command: str) -> tuple[ArgumentParser, dict[str, Any]]:
    about, kinds = COMMANDS[command]
    usage = f"torchdyad {command} " + {
        "fit": "--edges FILE [--nodes FILE] --out DIR [--config FILE] [options]",
        "inspect": "--edges FILE [--nodes FILE] [--config FILE] [options]",
        "predict": "--fit FILE (--pairs FILE | --top K) --out FILE",
        "demo": "[--out DIR]",
    }.get(command, "--config FILE --out DIR [options]")
    if kinds:
        epilog = "Each option is also a key of the YAML file given by --config, and flags override it."
    else:
        epilog = None
    parser = ArgumentParser(
        prog=f"torchdyad {command}", usage=usage, description=about, epilog=epilog, exit_on_error=False
    )
    parser.add_argument(
        "--out",
        type=str | None,
        default=None if kinds else "torchdyad-demo",
        help=f"The {'CSV file' if command == 'predict' else 'folder'} to write.",
    )
    for kind in kinds:
        parser.add_class_arguments(kind, instantiate=False)
    return parser, {"out": str} | {option.name: option.type for kind in kinds for option in fields(kind)}


def _is_switch(name: str, kind: Any) -> bool:
    """Whether a flag alone means true."""
    return bool in _origins(kind) and (kind in (bool, bool | None) or name in _SWITCHES)


def _are_named(values: list[str]) -> bool:
    return bool(values) and all(map(_NAMED.fullmatch, values))


def _value(name: str, kind: Any, words: list[str]) -> str:
    """The words after a flag, as the parser takes a value of its type."""
    value = " ".join(words)
    if name in ("edges", "nodes") and _takes_list(kind):
        if len(words) > 1 and not os.path.exists(value):
            return json.dumps(words)
    elif _takes_list(kind) and not value.startswith(("[", "{")) and value not in ("null", "true", "false"):
        return json.dumps([item.strip() for each in words for item in each.split(",") if item.strip()])
    if value == "null" and (empty := _empty(kind)) is not None:
        return json.dumps(empty)
    return value


def _spelt(words: list[str], types: dict[str, Any]) -> Iterator[str]:
    """Each flag as ``--name=value``. People also write hyphens, a bare switch, and lists without brackets."""
    named: dict[str, dict[str, str]] = {}
    starts = [k for k, word in enumerate(words) if word.startswith("--") or word == "-h"]
    if words and starts[:1] != [0]:
        raise InputError(f"'{words[0]}' needs a flag before it, such as --edges or --config.")
    for start, stop in itertools.pairwise([*starts, len(words)]):
        flag, *values = *words[start].split("=", 1), *words[start + 1 : stop]
        name = flag.lstrip("-").replace("-", "_")
        if name in ("h", "help", "help_all"):
            yield "--help-all" if name == "help_all" else "--help"
            return
        if name not in types and name != "config":
            raise unknown("option", flag, [f"--{each}" for each in (*types, "config")])
        kind = types.get(name)
        if not values and not _is_switch(name, kind):
            raise InputError(f"{flag} needs a value after it.")
        if dict in _origins(kind) and name not in ("edges", "nodes") and _are_named(values):
            # The same flag may be given once for each key.
            entries = named.setdefault(name, {})
            entries.update(each.partition("=")[::2] for each in values)
            value = json.dumps({key: _scalar(item, name) for key, item in entries.items()})
        else:
            value = _value(name, kind, values or ["true"])
        yield f"--{name}={value}"


def _scalar(text: str, option: str) -> Any:
    """The value in ``--option name=value``."""
    if option in ("groups", "missing_values"):
        return text.split(",")
    numeric = option in ("theta", "weights", "offsets", "structural") and re.fullmatch(r"-?\d*\.?\d+", text)
    return (float(text) if "." in text else int(text)) if numeric else text


def _origins(kind: Any) -> list[Any]:
    return [get_origin(each) or each for each in (get_args(kind) if isinstance(kind, UnionType) else (kind,))]


def _takes_list(kind: Any) -> bool:
    return int not in _origins(kind) and list in _origins(kind)


def _empty(kind: Any) -> list | dict | None:
    """What null stands for."""
    return _origins(kind)[0]() if {*_origins(kind)} <= {list, dict} else None


def _load(file: str, types: dict[str, Any]) -> dict[str, Any]:
    from torchdyad.io.files import read_file

    text = read_file(file).text()
    try:
        keys = yaml.compose(text, yaml.SafeLoader)
        content = yaml.safe_load(text) or {}
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or first_line(error)
        raise InputError(
            f"{file}{f', line {mark.line + 1}' if mark else ''}: not valid YAML ({problem}). Correct it."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold lines of the form `option: value`.")
    seen = set()
    for key, _ in keys.value if keys and content else ():
        where = f"{file}, line {key.start_mark.line + 1}"
        if key.value not in types:
            raise unknown("option", key.value, types, where)
        if key.value in seen:
            raise InputError(f"{where}: '{key.value}' stands twice. Keep one.")
        seen.add(key.value)
        content[key.value] = _as_typed(key.value, content[key.value], types[key.value])

    def located(path: str) -> Any:
        """A path may begin with a variable, and may lie beside the config."""
        if (variable := re.match(r"\$\{?(\w+)", path)) and not os.path.exists(path):
            if variable[1] not in os.environ:
                return path
            path = os.path.expandvars(path)
        beside = Path(file).parent / path
        return beside if beside.exists() else path

    return with_inputs(content, located)


def _as_typed(key: str, value: Any, kind: Any) -> Any:
    """In a config, nothing stands for an empty list, and one value for a list of it."""
    if value is None:
        return _empty(kind)
    if key not in ("edges", "nodes") and _takes_list(kind) and not isinstance(value, list | dict | bool):
        return [value]
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _reason(error: ArgumentError) -> str:
    """The parser's report, which has a line for each type that it tried, on one line."""
    lines = [line.strip(" -.") for line in str(error).splitlines()]
    causes = [line for line in lines[1:] if line.startswith("Expected") and "NoneType" not in line] or lines[
        1:2
    ]
    return re.sub(
        r"<class '(\w+)'>|typing\.",
        r"\1",
        f"{lines[0].replace('Parser key', 'option')} {'; '.join(causes[:2])}",
    ).strip()
