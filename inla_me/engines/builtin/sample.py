"""What a sampler returns."""

from dataclasses import dataclass

from inla_me.arrays import Floats


@dataclass(frozen=True)
class Sample:
    points: Floats
    weights: Floats  # they sum to 1
    log_evidence: float
    diagnostics: dict[str, float | int | str]
    problems: tuple[str, ...] = ()  # the diagnostics that failed, in words
