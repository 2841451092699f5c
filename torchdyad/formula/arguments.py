"""The arguments of a term in a formula, as R would match and evaluate them."""

import math
from typing import Any

from torchdyad.formula.arithmetic import is_arithmetic, number_of
from torchdyad.formula.specification import Levels
from torchdyad.formula.syntax import Node
from torchdyad.messages import unknown
from torchdyad.support import limits

_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None, "Inf": math.inf}


def arguments(node: Node, names: list[str]) -> dict[str, Node]:
    """By name, for a term whose arguments are ``names``."""
    given = {}
    for name, value in node.keywords.items():
        known = "attr" if name == "attrname" and "attr" in names else name.replace("_", ".")
        if known not in names:
            raise unknown(f"argument of {node.value}", name, names, value.place)
        given[known] = value
    rest = [name for name in names if name not in given]
    if len(node.operands) > len(rest):
        raise node.operands[len(rest)].fault(f"{node.value} takes no more arguments.")
    given |= dict(zip(rest, node.operands, strict=False))
    # NULL is the default, except where it means all levels.
    return {
        name: each
        for name, each in given.items()
        if each.value != "NULL" or each.kind != "name" or "levels" in name
    }


def column_of(node: Node, bare: bool = False) -> str:
    """A column's name, or that of its logarithm or square."""
    inner = node.operands
    if node.kind == "text" or (node.kind == "name" and bare):
        return node.value
    if len(inner) == 1 and (node.kind == "~" or node.value in ("I", "c")):
        return column_of(inner[0], bare or node.kind == "~")
    if bare and len(inner) == 1 and node.value in ("log", "log1p", "sqrt"):
        return f"{node.value}({column_of(inner[0], True)})"
    if bare and node.kind == "^" and inner[1].value == 2:
        return f"square({column_of(inner[0], True)})"
    example = node.value if node.kind == "name" else "age"
    raise node.fault(f'a column was expected, as "{example}", ~{example}, ~log({example}) or ~{example}^2.')


def values_of(node: Node) -> list[Any]:
    if node.kind in ("number", "text"):
        return [node.value]
    if node.kind == "name" and node.value in _CONSTANTS:
        return [] if node.value == "NULL" else [_CONSTANTS[node.value]]
    if node.kind == "call" and node.value == "matrix":
        return _matrix(node)
    if node.kind == "+" and len(node.operands) == 1:
        return values_of(node.operands[0])
    if is_arithmetic(node):
        return [number_of(node)]
    parts = [values_of(operand) for operand in node.operands] if node.value in (None, "c", "I") else []
    flat = [value for part in parts for value in part]
    numeric = all(type(value) in (int, float) for value in flat)
    if node.kind == "-" and len(parts) == 1 and numeric:
        return [-value for value in flat]
    if (
        node.kind == ":"
        and len(flat) == 2
        and all(type(value) is int and abs(value) <= limits.TERMS for value in flat)
    ):
        step = 1 if flat[0] <= flat[1] else -1
        return list(range(flat[0], flat[1] + step, step))
    if node.value == "c":
        return flat
    if node.value == "I":
        return [str(value) for value in flat]
    raise node.fault("a number, a text, TRUE, FALSE or c() of them was expected. R code is not run.")


def _matrix(node: Node) -> list[bool]:
    """Its cells by column, with the data repeated to fill it."""
    given = arguments(node, ["data", "nrow", "ncol", "byrow"])
    data = values_of(given["data"]) if "data" in given else []
    if not data or not all(isinstance(value, bool) for value in data):
        raise node.fault("a matrix of TRUE and FALSE was expected.")
    rows, columns = (single(given, name, 0, int) for name in ("nrow", "ncol"))
    rows = rows or -(-len(data) // (columns or 1))
    columns = columns or -(-len(data) // rows)
    if min(rows, columns) < 1 or rows * columns > limits.TERMS:
        raise node.fault(f"a matrix needs from 1 to {limits.TERMS:,} cells.")
    by_row = flag(given, "byrow")
    return [
        data[(i * columns + j if by_row else j * rows + i) % len(data)]
        for j in range(columns)
        for i in range(rows)
    ]


def levels_of(given: dict[str, Node], name: str) -> Levels | None:
    if (node := given.get(name)) is None:
        return None
    inner = node.operands[0] if node.kind == "-" else node
    if inner.kind == "name" and inner.value in ("LARGEST", "SMALLEST"):
        return Levels((-1 if node.kind == "-" else 1,), inner.value)
    return Levels(tuple(values)) if (values := values_of(node)) else None


def without(node: Node) -> Levels:
    """What the older argument ``base`` leaves."""
    values = values_of(node)
    if not all(type(value) is int for value in values):
        raise node.fault("base takes positions. For names, use levels.")
    return Levels(tuple(-value for value in values if value) or (True,))


def single(given: dict[str, Node], name: str, default: Any, kind: Any) -> Any:
    values = values_of(given[name]) if name in given else [default]
    if len(values) != 1 or not isinstance(values[0], kind):
        raise given[name].fault(f"{name} takes one value, such as {str(default).replace('False', 'TRUE')}.")
    return values[0]


def flag(given: dict[str, Node], name: str) -> bool:
    return single(given, name, False, bool)
