"""The record of how the input was read. Every reader writes its guesses here."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from torchdyad.messages import Message, printable


class Fact(NamedTuple):
    """One thing that was found or assumed, and the options that say otherwise."""

    source: str
    topic: str
    value: str
    options: tuple[str, ...] = ()


@dataclass
class Record:
    """What has been found, assumed and left out in one source, named ``where``.

    ``orders`` has the order of the levels for each column that declares one.
    """

    where: str
    facts: list[Fact] = field(default_factory=list)
    notices: list[Message] = field(default_factory=list)
    orders: dict[str, list[str]] = field(default_factory=dict)

    def note(self, topic: str, value: str, *options: str) -> None:
        self.facts.append(Fact(self.where, topic, value, options))

    def warn(self, code: str, text: str, subjects: Iterable[object] = ()) -> None:
        """Say what a reader of the results should know too. The arguments are those of a ``Message``."""
        self.notices.append(Message(code, text, subjects))

    def copy(self) -> "Record":
        return Record(self.where, list(self.facts), list(self.notices), dict(self.orders))

    def has(self, topic: str) -> bool:
        return any(fact.topic == topic for fact in self.facts)


@dataclass(frozen=True, repr=False)
class Reading:
    """How a network was read: a line for each topic of each source, and then its counts."""

    facts: tuple[Fact, ...]
    counts: str

    def by_source(self) -> dict[str, list[Fact]]:
        """The facts, with those of one topic joined."""
        grouped: dict[str, dict[str, Fact]] = {}
        for fact in self.facts:
            topics = grouped.setdefault(fact.source, {})
            if (old := topics.get(fact.topic)) and old.value != fact.value:
                options = tuple(dict.fromkeys(old.options + fact.options))
                fact = old._replace(value=f"{old.value}; {fact.value}", options=options)
            topics[fact.topic] = fact
        return {source: list(topics.values()) for source, topics in grouped.items()}

    def to_dict(self) -> dict[str, dict[str, dict]]:
        return {
            source: {fact.topic: {"value": fact.value, "options": list(fact.options)} for fact in facts}
            for source, facts in self.by_source().items()
        }

    def __repr__(self) -> str:
        return printable(self.text())

    def text(self, spelt: Callable[[str], str] = str) -> str:
        """``spelt`` respells the names of options."""
        lines = []
        for source, facts in self.by_source().items():
            lines.append(source)
            for fact in facts:
                options = f"  (set {', '.join(f'`{name}`' for name in fact.options)})" if fact.options else ""
                text = f"  {fact.topic:11} {fact.value}{spelt(options)}"
                lines.append(textwrap.fill(text, 110, subsequent_indent=" " * 14, break_on_hyphens=False))
        return "\n".join([*lines, self.counts])
