"""R's formula syntax as a tree. It is parsed and never evaluated."""

import re
from dataclasses import dataclass, field
from typing import Any

from torchdyad.messages import InputError
from torchdyad.support import limits

_TOKEN = re.compile(
    r"""(?:\s|\#.*)*+(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|(?P<name>(?:[^\W\d]|\.)[\w.]*|`[^`]+`)"""
    r"""|(?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|[“‘][^”’]*[”’])|(?P<mark>\S|\Z))"""
)
# From the loosest to the tightest, as in R.
_BINDING = {"~": 1, "+": 2, "-": 2, "*": 3, "/": 3, ":": 4, "^": 6}
_SIGN = 5


@dataclass(frozen=True)
class Node:
    """A number, text, name, call or operator; or a function, with its body last. ``at`` counts from 1."""

    kind: str
    value: Any
    at: int
    operands: list["Node"] = field(default_factory=list)
    keywords: dict[str, "Node"] = field(default_factory=dict)

    @property
    def place(self) -> str:
        return f"formula, at character {self.at}"

    def fault(self, what: str) -> InputError:
        return InputError(f"{self.place}: {what}")


def parse(formula: str) -> Node:
    return _Parser(formula).whole()


class _Parser:
    def __init__(self, formula: str) -> None:
        self.tokens = [
            Node(str(match.lastgroup), match[str(match.lastgroup)], match.start(str(match.lastgroup)) + 1)
            for match in _TOKEN.finditer(formula)
        ][::-1]
        self.depth = 0

    def whole(self) -> Node:
        tree = self._expression(0)
        self._expect("")
        return tree

    def _is(self, *marks: str) -> bool:
        return self.tokens[-1].kind == "mark" and self.tokens[-1].value in marks

    def _expect(self, mark: str) -> None:
        if not self._is(mark):
            found = f"'{self.tokens[-1].value}'" if self.tokens[-1].value else "the end"
            raise self.tokens[-1].fault(f"'{mark or '+'}' was expected, not {found}.")
        self.tokens.pop()

    def _expression(self, binding: int) -> Node:
        self.depth += 1
        limits.check(self.depth, limits.NESTING, "formula, levels of nesting", "Use fewer brackets.")
        left = self._operand()
        while self._is(*_BINDING) and _BINDING[self.tokens[-1].value] > binding:
            mark = self.tokens.pop()
            right = self._expression(_BINDING[mark.value])
            # A long sum is one node, so that its depth does not grow with it.
            flat = left.kind == mark.value == "+" and len(left.operands) > 1
            left = Node(mark.value, None, mark.at, [*(left.operands if flat else [left]), right])
        self.depth -= 1
        return left

    def _operand(self) -> Node:
        if self._is("-", "+", "~"):
            mark = self.tokens.pop()
            return Node(mark.value, None, mark.at, [self._expression(1 if mark.value == "~" else _SIGN)])
        if self._is("("):
            self.tokens.pop()
            inner = self._expression(0)
            self._expect(")")
            return inner
        token = self.tokens.pop()
        if token.kind == "number":
            number = float(token.value)
            return Node("number", int(number) if number.is_integer() else number, token.at)
        if token.kind == "text":
            return Node("text", re.sub(r"\\(.)", r"\1", token.value[1:-1]), token.at)
        if token.kind == "mark":
            if token.value in ("'", '"'):
                what = "a quotation mark is never closed"
            else:
                what = "a term or a value was expected"
            raise token.fault(f"{what}.")
        if not self._is("("):
            return Node("name", token.value.strip("`"), token.at)
        call = Node("call", token.value, token.at)
        self.tokens.pop()
        while not self._is(")"):
            if (
                self.tokens[-1].kind == "name"
                and self.tokens[-2].kind == "mark"
                and self.tokens[-2].value == "="
            ):
                name = self.tokens.pop().value
                self.tokens.pop()
                call.keywords[name] = self._expression(0)
            else:
                call.operands.append(self._expression(0))
            if not self._is(")"):
                self._expect("," if self._is(",") else ")")
        self.tokens.pop()
        if call.value == "function":
            return Node("function", None, call.at, [*call.operands, self._expression(0)])
        return call
