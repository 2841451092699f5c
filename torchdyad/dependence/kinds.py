"""The built-in classes, by the names that formulas and saved fits know them under."""

from typing import Any

from torchdyad.dependence.base import Dependence
from torchdyad.dependence.counts import Counting
from torchdyad.dependence.degrees import Degrees, Matches, TwoPaths
from torchdyad.dependence.partners import SharedPartners, Triangles
from torchdyad.dependence.triads import Balance, FourCycles
from torchdyad.messages import InputError

KINDS: dict[str, type[Counting]] = {
    kind.__name__: kind
    for kind in (Degrees, FourCycles, Balance, Matches, SharedPartners, Triangles, TwoPaths)
}


class AbsentDependence(Dependence):
    """Stands in for a user's term that ``load`` was not given, and keeps what was saved of it."""

    def __init__(self, term: str, saved: dict[str, Any]) -> None:
        self.term = term
        self.saved = saved

    def _compiled(self, network: Any) -> Any:
        raise InputError(
            f"{self.term} uses {self.saved['class']}, which is not part of torchdyad. Pass it to load: "
            f"modules={{'{self.term}': ...}}."
        )
