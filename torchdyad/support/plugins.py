"""Objects named in settings: by a short name, or by ``class_path`` and ``init_args``."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torchdyad.messages import InputError, first_line, unknown

T = TypeVar("T")
_parsed: dict[tuple[type, str], tuple[Any, Any]] = {}


def resolve(spec: Any, base: type[T], names: Mapping[str, type[T]], what: str) -> T:
    """The instance of ``base`` that ``spec`` is, names or describes."""
    if isinstance(spec, base):
        return spec
    if isinstance(spec, type) and issubclass(spec, base):
        return spec()
    _refuse_other_lightning(spec, what)
    if isinstance(spec, str) and "." not in spec:
        if spec.lower() not in names:
            raise unknown(what, spec, names)
        return names[spec.lower()]()
    if not isinstance(spec, str) and not (isinstance(spec, Mapping) and "class_path" in spec):
        raise InputError(f"A {what} must be a name, a {base.__name__} or a class_path, not {spec!r}.")

    from jsonargparse import ArgumentError, ArgumentParser

    try:
        # Parsing takes longer than a small fit, and a study asks for the same object thousands of times.
        if (base, repr(spec)) not in _parsed or describe(spec) != spec:
            parser = ArgumentParser(exit_on_error=False)
            parser.add_argument("--value", type=base)
            _parsed[base, repr(spec)] = parser, parser.parse_object({"value": spec})
        parser, parsed = _parsed[base, repr(spec)]
        return parser.instantiate(parsed).value
    except (ArgumentError, TypeError) as error:
        lines = [line.strip(" -") for line in str(error).splitlines() if line.strip()]
        path = spec if isinstance(spec, str) else spec["class_path"]
        cause = "; ".join(lines[1:4]) or first_line(error)
        raise InputError(
            f"Cannot make the {what} {path}: {cause}. Check class_path and init_args."
        ) from error


def _refuse_other_lightning(spec: Any, what: str) -> None:
    """The packages lightning and pytorch-lightning hold the same classes twice, and the two do not mix."""
    if isinstance(spec, Mapping):
        spec = spec.get("class_path")
    kind = spec if isinstance(spec, type) else type(spec)
    paths = [spec] if isinstance(spec, str) else [each.__module__ for each in kind.__mro__]
    if any(path.startswith("lightning.") for path in paths):
        raise InputError(
            f"This {what} is from lightning.pytorch, and our Trainer is that of pytorch_lightning. Import "
            "the same class from there: `import pytorch_lightning as pl`."
        )


def class_path(thing: Any) -> str:
    """Where a class or function can be imported from, by its public name if it is ours."""
    name = thing.__qualname__ if inspect.isfunction(thing) or inspect.isclass(thing) else thing.__name__
    path = f"{getattr(thing, '__module__', type(thing).__module__)}.{name}"
    for private, public in (
        ("terms.learned", "similarity"),
        ("terms.similarity", "similarity"),
        ("terms.links", "similarity"),
        ("terms.text", "similarity"),
        ("terms.effects", "effects"),
    ):
        path = path.replace(f"torchdyad.{private}.", f"torchdyad.{public}.")
    return path


def describe(value: Any) -> Any:
    """``value`` as plain data for a config file. Objects become ``class_path`` and ``init_args``.

    An argument is taken from the attribute of the same name, where the object has one.
    """
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return float(value)
    if hasattr(value, "items") and not hasattr(value, "parameters"):
        return {str(key): describe(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if hasattr(value, "__fspath__"):
        return str(value)
    if isinstance(value, functools.partial) and hasattr(value.func, "__name__"):
        return {"class_path": class_path(value.func), "init_args": describe(value.keywords)}
    if callable(value) and hasattr(value, "__name__"):
        return class_path(value)
    arguments = {
        name: getattr(value, name)
        for name in inspect.signature(type(value).__init__).parameters
        if hasattr(value, name)
    }
    plain = {
        name: describe(item)
        for name, item in arguments.items()
        if item is None
        or isinstance(item, bool | int | float | str | list | tuple)
        or hasattr(item, "parameters")
    }
    return {"class_path": class_path(type(value)), "init_args": plain}


def factory(spec: Any, what: str) -> Callable[[Any], Any] | None:
    """A function of one argument: ``spec`` itself, or the class that it names with its other arguments."""
    if spec is None or callable(spec):
        return spec
    if isinstance(spec, str):
        spec = {"class_path": spec}
    if not (isinstance(spec, Mapping) and "class_path" in spec):
        raise InputError(
            f"{what} must be a class, a function that makes one, or a class_path; not {spec!r}. For a class "
            "with arguments, use functools.partial."
        )
    arguments = spec.get("init_args") or {}
    try:
        kind = pkgutil.resolve_name(spec["class_path"])
        inspect.signature(kind).bind(None, **arguments)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot make the {what} {spec['class_path']}: {first_line(error)}. Check class_path and "
            "init_args."
        ) from error
    return functools.partial(kind, **arguments)
