"""The forms that waves come in: a column, a list, a mapping, a folder, or an array."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.dates import years
from torchdyad.data.labels import level_order
from torchdyad.io.sources import is_path, networks_in, ties_from
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions
from torchdyad.support import limits


def waves_in(edges: Any, nodes: Any, settings: ReadOptions, known: set[str]) -> dict[str, tuple[Any, Ties]]:
    """By wave, in their order, the source and its ties."""
    if (sources := _sources(edges, nodes, settings)) is not None:
        plain = replace(settings, waves=False, nonrespondents=[])
        lists = {
            name: (each, ties_from(each, f"wave {name}", plain, known)) for name, each in sources.items()
        }
        for name, (_, ties) in lists.items():
            ties.unfinished = {name: ties.unfinished.get("", [])}
    else:
        ties = ties_from(edges, "edges", settings, known)
        lists = {
            name: (edges, replace(ties.among(np.asarray(ties.waves == name)), record=ties.record.copy()))
            for name in _names(ties, settings)
        }
    if len(lists) < 2:
        raise InputError(
            f"`waves` needs two or more, and there is only {listing(lists) or 'none'}. Leave it out."
        )
    limits.check(len(lists), limits.WAVES, "Number of waves", "Merge times into fewer waves.")
    return lists


def for_wave(settings: ReadOptions, wave: str, waves: list[str]) -> ReadOptions:
    """The options with this ``wave``'s own covariates and unobserved pairs, where each wave has its own."""

    def chosen(source: Any, what: str) -> Any:
        sources = _sources(source, None, ReadOptions()) if _is_by_wave(source) else None
        if sources is None:
            return source
        if set(waves) <= sources.keys():
            return sources[wave]
        if isinstance(source, Mapping) or len(sources) != len(waves):
            raise InputError(
                f"{what} is given for {count(len(sources), 'wave')} ({listing(sources)}), and the ties have "
                f"{len(waves)} ({listing(waves)}). Give one for each."
            )
        return list(sources.values())[waves.index(wave)]

    dyadic = {name: chosen(source, f"dyadic '{name}'") for name, source in settings.covariates.items()}
    return replace(settings, dyadic=dyadic, unobserved=chosen(settings.unobserved, "unobserved"))


def _is_by_wave(source: Any) -> bool:
    """Whether it holds several tables or matrices. A list may also be of pairs, or a file and a column."""
    if not isinstance(source, list | tuple):
        return True
    return len(source) > 1 and all(
        (is_path(each) and os.path.isfile(each)) or getattr(each, "ndim", 0) == 2 or hasattr(each, "edges")
        for each in source
    )


def _sources(edges: Any, nodes: Any, settings: ReadOptions) -> dict[str, Any] | None:
    """By name, the source of each wave. None if there is one source for all."""
    if is_path(edges) and os.path.isdir(edges):
        return _files(edges, nodes)
    return networks_in(edges, settings)


def _files(folder: Any, nodes: Any) -> dict[str, Path]:
    given = [
        Path(each).resolve()
        for each in (nodes if isinstance(nodes, list | tuple) else [nodes])
        if is_path(each)
    ]
    paths = [
        path
        for path in Path(folder).iterdir()
        if path.is_file() and path.name[0] != "." and path.resolve() not in given
    ]
    kinds = {re.sub(r"\d+", "", path.name) for path in paths}
    if len(kinds) != 1:
        raise InputError(
            f"The waves in the folder {folder} must be named alike but for a number, and it holds "
            f"{listing(sorted(path.name for path in paths), 8) or 'no file'}. Give a node table among them "
            "as `nodes`, or list the waves' files in their order."
        )
    numbered = {tuple(map(int, re.findall(r"\d+", path.name))): path for path in paths}
    if len(numbered) < len(paths):
        raise InputError(
            f"Two files in the folder {folder} have the same number. List the waves' files in their order."
        )
    return {"-".join(map(str, key)): numbered[key] for key in sorted(numbered)}


def _names(ties: Ties, settings: ReadOptions) -> list[str]:
    """The waves of a table's column, in their order."""
    if ties.waves is None:
        what = f"no column '{settings.waves}'" if isinstance(settings.waves, str) else "no column of waves"
        raise InputError(
            f"{ties.where} has {what}. Name it in `waves`, or give a list with a file for each wave."
        )
    names = set(ties.waves)
    if "" in names:
        raise InputError(f"{ties.where}: some rows name no wave. Fill it in, or delete them.")
    limits.check(len(names), limits.WAVES, f"{ties.where}, number of waves", "Merge times into fewer waves.")
    if ties.wave_order:
        return [name for name in ties.wave_order if name in names]
    return _in_order(sorted(names), settings.dayfirst)


def _in_order(names: list[str], dayfirst: bool | None) -> list[str]:
    """A wrong order would model time backwards, so it must follow from numbers or dates."""
    dates = years(np.array(names, object), dayfirst)
    if dates is not None and pd.Index(dates).is_unique:
        return [names[k] for k in np.argsort(dates)]
    are_alike = len({re.sub(r"\d+", "", name) for name in names}) <= 1
    if are_alike and not any(re.match(r"\d\d?[-/.]\d\d?[-/.]", name) for name in names):
        if all(re.fullmatch(r"-?[\d.]+", name) for name in names):
            return level_order(names)
        return sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))
    raise InputError(
        f"The order of the waves {listing(map(repr, names), 8)} cannot be told from their names. Number "
        "them, write dates as 2024-05-31 or set `dayfirst`, or give a list with the ties of each."
    )
