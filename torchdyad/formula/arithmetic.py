"""R's arithmetic on single numbers, as in gwesp(log(2)). Nothing else of R is evaluated."""

import math
import operator
from collections.abc import Callable, Mapping

from torchdyad.formula.syntax import Node

_OPERATORS: dict[str, Callable[[float, float], float]] = {
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "log": math.log,
    "log1p": math.log1p,
    "log2": math.log2,
    "log10": math.log10,
    "exp": math.exp,
    "sqrt": math.sqrt,
    "abs": abs,
}


def is_arithmetic(node: Node) -> bool:
    if node.kind in ("+", *_OPERATORS):
        return len(node.operands) > 1
    return node.kind == "call" and node.value in _FUNCTIONS


def number_of(node: Node, variables: Mapping[str, float] | None = None) -> float:
    """The value of an expression in numbers and ``variables``. It is an int if it is whole."""
    try:
        value = _value(node, variables or {})
    except (ArithmeticError, TypeError, ValueError) as error:
        if type(error).__module__ != "builtins":
            raise
        raise node.fault("this has no finite value.") from error
    return int(value) if value.is_integer() else value


def _value(node: Node, variables: Mapping[str, float]) -> float:
    if node.kind == "number":
        return float(node.value)
    if node.kind == "name" and node.value in variables:
        return float(variables[node.value])
    if not (is_arithmetic(node) or node.kind in "+-") or node.keywords:
        raise node.fault(
            "a number was expected, or +, -, *, /, ^, log, exp or sqrt of numbers. R code is not run."
        )
    values = [_value(operand, variables) for operand in node.operands]
    if node.kind == "+":
        return sum(values)
    if node.kind == "call":
        return float(_FUNCTIONS[node.value](*values))
    return -values[0] if len(values) == 1 else _OPERATORS[node.kind](*values)
