"""The kinds of outcome."""

from collections.abc import Callable
from typing import NamedTuple

from inla_me.design.draft import FitDraft
from inla_me.design.outcomes import hazards, matched, ordinal, plain, visits
from inla_me.design.outcomes.model import Learned, Observed
from inla_me.distributions import Family
from inla_me.spec.formula import RightSide


class Kind(NamedTuple):
    describes: Callable[[RightSide, Family, Observed], bool]
    learn: Callable[[FitDraft, RightSide, Family, Observed], Learned]


# The first that describes an outcome is its kind. If none does, it is plain.
_KINDS = (
    Kind(visits.describes, visits.learn),
    Kind(hazards.describes, hazards.learn),
    Kind(matched.describes, matched.learn),
    Kind(ordinal.describes, ordinal.learn),
)


def learn_outcome(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    learn = next((kind.learn for kind in _KINDS if kind.describes(side, family, observed)), plain.learn)
    return learn(fit, side, family, observed)
