"""Which levels of a column get terms, in which order, and which one is the reference."""

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.data.labels import label
from torchdyad.formula.ordering import in_r_order
from torchdyad.formula.specification import Levels, TermSpec
from torchdyad.messages import Message, listing, unknown
from torchdyad.options import TermOptions
from torchdyad.support import limits

FEWER = "Name fewer columns, or merge rare levels."


class LevelChoice:
    """In a formula, positions count in R's order, and a factor keeps its own. Otherwise the order is ours.

    Args:
        notices: Is added to.
    """

    def __init__(self, network: Graph, options: TermOptions, notices: list[Message]) -> None:
        self.network = network
        self.options = options
        self.notices = notices

    def chosen(self, spec: TermSpec, name: str, table: Columns) -> list[str]:
        members = table.members(name)
        choice = spec.levels or Levels()
        every = list(members)
        written = spec.place.startswith("formula")
        limits.check_terms(len(every), f"Number of terms for the levels of '{name}'", FEWER)
        if written and (spec.levels or spec.cells or spec.offset or name in self.network.orders):
            every = in_r_order(self.network, name, every)
        sizes = [len(members[level]) for level in every]
        if choice.extreme and len(tied := choice.extremes(sizes)) > 1:
            names = listing(repr(every[k]) for k in sorted(tied))
            self.notices.append(
                Message(
                    "tied_levels",
                    f"In '{name}', the levels {names} are tied for {choice.extreme}. As in ergm, it is "
                    f"'{every[tied[0]]}'.",
                    [name],
                )
            )
        return [every[k] for k in choice.among(every, spec.place, sizes)]

    def reference(self, spec: TermSpec, name: str, levels: list[str]) -> str:
        reference = label(given := self.options.reference.get(name, levels[0]))
        if isinstance(given, bool) and reference not in levels:
            # YAML has read the level's name as a truth value.
            words = ("true", "yes", "on") if given else ("false", "no", "off")
            reference = next((level for level in levels if level.lower() in words), reference)
        if reference not in levels:
            raise unknown(f"level of '{name}'", reference, levels, "reference")
        by_default = (
            spec.place.startswith("formula") and not spec.levels and name not in self.options.reference
        )
        if by_default and (in_r := in_r_order(self.network, name, levels))[0] != reference:
            self.notices.append(
                Message(
                    "reference_differs",
                    f"The reference level of '{name}' is '{reference}', where R's ergm would take "
                    f"'{in_r[0]}', as it sorts them otherwise. So the coefficients differ from R's. For "
                    f"those, set reference={ {name: in_r[0]}!r}.",
                    [name],
                )
            )
        return reference
