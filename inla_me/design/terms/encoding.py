"""What formulas learn from the fitted table, so that other rows are coded in the same way."""

from dataclasses import dataclass, field
from typing import NamedTuple

from inla_me.design.scales import Scores
from inla_me.design.terms.bases import Expansion
from inla_me.spec.expression import Expression


class Moments(NamedTuple):
    """What `center` or `scale` subtracts and divides by."""

    mean: float
    sd: float


@dataclass
class Encoding:
    """Each entry is made when a variable is first used, which is on the fitted rows. Keys are the variables' code."""

    is_factor: dict[str, bool] = field(default_factory=dict)
    is_logical: dict[str, bool] = field(default_factory=dict)
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # with the reference first
    moments: dict[str, Moments] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    expansions: dict[str, Expansion] = field(default_factory=dict)
    is_empty: dict[str, bool] = field(default_factory=dict)  # by the name of a column for FALSE
    _used: set[str] = field(default_factory=set)

    def is_first_use(self, variable: Expression) -> bool:
        """The fitted rows must have whatever a variable names. Other rows may lack a category, or a subject."""
        is_first = variable.code not in self._used
        self._used.add(variable.code)
        return is_first
