"""The options that name the candidate terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

from torchdyad.messages import InputError
from torchdyad.options.base import Options
from torchdyad.options.combinations import refuse, term_conflicts

Subjects = bool | list[str] | dict[str, Any] | str | None
ROLES = ("homophily", "sender", "receiver", "activity")


@dataclass(kw_only=True)
class TermOptions(Options):
    """The candidate terms.

    Args:
        formula: All the candidate terms, in ergm's syntax, in place of the options that name terms.
        homophily: Columns, or columns mapped to similarities. By default all; [] for none.
        sender: Columns, or columns mapped to node effects. By default all; [] for none.
        receiver: Like sender, for the node that receives the tie.
        activity: Like sender, for both ends of an undirected tie.
        affinity: Columns, or columns mapped to scores, that need not be symmetric. By default two_tower.
        reciprocity: Whether a directed model has a reciprocity term.
        mixing: Columns that get a term for each pair of levels; "a:b" crosses the sender's a with the
            receiver's b.
        difference: Columns whose signed difference, the sender's less the receiver's, is a term.
        products: Products such as "reciprocity:homophily(office)"; true for all pairs of terms.
        block_terms: Attributes of whole blocks; the column of blocks gives each an intercept. By default all
            others.
        offsets: Fixed coefficients by term, with `size` for the log of the number of nodes; or a list for a
            formula.
        closure: Add gwesp, the closing of triangles, to the candidates: true for a decay of 0.5, or a decay.
        dependence: Further terms that depend on other ties: in ergm's syntax, or each a Dependence.
        max_ties: The most ties that a node can send, as in "name up to five friends"; undirected, have.
        constraints: ergm's constraints bd(maxout=), blockdiag and blocks, as in "~bd(maxout=5)".
        groups: Names for sets of columns that act as one feature.
        categorical: Columns whose numbers are codes.
        exclude: Columns that give no default terms, and single terms to leave out.
        reference: For a categorical column, the level that the others are compared with.
        missing: Drop nodes that lack an attribute, make "missing" a level, or refuse them.
        covariates_at: With waves, whose attributes explain a step: the earlier wave's, or as in tergm the
            later one's.
        family: binary for ties that exist or not; poisson for counts and flows.
        fixed_effects: Give each node effects of its own that are never penalised, in place of its
            attributes'.
        seed: Seeds the splits and samples of dyads, all learning, and MCMC. Nothing else is random.
    """

    formula: str | None = None
    homophily: Subjects = None
    sender: Subjects = None
    receiver: Subjects = None
    activity: Subjects = None
    reciprocity: bool = True
    mixing: list[str] = field(default_factory=list)
    difference: list[str] = field(default_factory=list)
    products: bool | list[str] = False
    block_terms: Subjects = None
    offsets: dict[str, float] | list[float] | None = None
    groups: dict[str, list[str]] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    reference: dict[str, Any] = field(default_factory=dict)
    missing: Literal["drop", "level", "error"] = "drop"
    seed: int = 0
    closure: bool | float = False
    dependence: list[Any] = field(default_factory=list)
    max_ties: int | None = None
    family: Literal["binary", "poisson"] = "binary"
    fixed_effects: bool = False
    affinity: list[str] | dict[str, Any] | str | None = None
    covariates_at: Literal["earlier", "later"] = "earlier"
    constraints: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("seed", 0, whole=True)
        self._number("max_ties", 1, whole=True)
        self._number("closure", 0)
        if self.closure is None:
            self.closure = False
        self.mixing = [each if isinstance(each, str) else ":".join(map(str, each)) for each in self.mixing]
        if not isinstance(self.products, bool):
            given: Any = [self.products] if isinstance(self.products, str) else self.products or []
            self.products = [each if isinstance(each, str) else ":".join(each) for each in given]
        refuse(term_conflicts(self))
        for role in (*ROLES, "block_terms", "affinity"):
            if isinstance(getattr(self, role), bool):
                setattr(self, role, None if getattr(self, role) else [])
            # Columns have text for names, even where a DataFrame numbered them.
            if isinstance(given := getattr(self, role), Mapping):
                setattr(self, role, {str(name): spec for name, spec in given.items()})
            elif given is not None:
                setattr(self, role, list(map(str, [given] if isinstance(given, str | Real) else given)))
        for name, columns in self.groups.items():
            if isinstance(columns, str) or not len(columns):
                raise InputError(f"The group '{name}' must be a list of columns, not {columns!r}.")
        self.groups = {str(name): list(map(str, columns)) for name, columns in self.groups.items()}
        self.categorical, self.exclude = list(map(str, self.categorical)), list(map(str, self.exclude))
        self.reference = {str(name): level for name, level in self.reference.items()}
