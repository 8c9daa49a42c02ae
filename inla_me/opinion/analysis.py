"""Gaps are filled from donors, readings are calibrated, and the outcome is regressed on what comes out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.types import Design
from inla_me.opinion.categorical import Categorical
from inla_me.opinion.continuous import Continuous
from inla_me.opinion.covariate import Belief, Covariate, Unavailable
from inla_me.opinion.predictors import donor_predictors, exact_predictors, others_in_group, standardised, with_means
from inla_me.opinion.regression import Regression

Evidence = dict[str, Floats]

_FEWEST_DONORS = 5


@dataclass(frozen=True)
class Calibrated:
    predictors: Floats
    parameters: Floats | None


class Analysis:
    """All that stays the same whichever readings are analysed."""

    def __init__(self, design: Design, stand_in: StandIn, typical: Floats) -> None:
        self.design, self.typical, self._stand_in = design, typical, stand_in
        self.covariates: list[Covariate] = [
            Categorical(design, true) if true.categories else Continuous(design, true, typical)
            for true in design.true_values
        ]
        self.regression = Regression(design, typical)
        self._exact = {each.name: exact_predictors(stand_in, each) for each in self.covariates}
        self._for_donors: dict[str, tuple[Floats, Bools]] = {}

    @property
    def subjects(self) -> Ints | None:
        coarsest = min(self.covariates, key=lambda each: each.size)
        return coarsest.of_row if coarsest.size < self.design.row_count else None

    def weight(self, covariate: Covariate) -> Floats:
        sampling = self.design.sampling
        return covariate.by_holder(sampling.weight[:, None])[:, 0] if sampling else np.ones(covariate.size)

    def lacks_reading(self, covariate: Covariate) -> Bools:
        """By holder."""
        return np.isnan(covariate.evidence(self.typical)[0][:, 0])

    def exact(self, covariate: Covariate) -> Floats:
        return self._exact[covariate.name][0]

    def for_donors(self, covariate: Covariate) -> tuple[Floats, Bools]:
        """The columns that need no filling, the outcome's among them; and the holders that have an outcome."""
        if covariate.name not in self._for_donors:
            exact, groupings = self._exact[covariate.name]
            columns = donor_predictors(self.design, covariate, groupings)
            matrix = standardised([exact, with_means(columns), self.weight(covariate)])
            self._for_donors[covariate.name] = _independent(matrix), ~np.isnan(columns[:, 0])
        return self._for_donors[covariate.name]

    def _readings_of_others(self, covariate: Covariate, columns: Mapping[str, Floats]) -> list[Floats]:
        """Other covariates' errors are independent of this one's, so their readings are predictors like any other."""
        own = set(self._stand_in.columns_of(covariate.name))
        others = [each for each in self.covariates if each.name in columns]
        others = [each for each in others if own.isdisjoint(self._stand_in.columns_of(each.name))]
        return [covariate.by_holder(each.by_row(columns[each.name])) for each in others]

    def _readings_in_groups(self, covariate: Covariate, evidence: Floats) -> list[Floats]:
        return [others_in_group(covariate.as_columns(evidence), groups) for groups in self._exact[covariate.name][1]]

    def predictors(self, covariate: Covariate, evidence: Mapping[str, Floats]) -> Floats:
        """Those of its calibration, which never hold the outcome, nor an auxiliary column that may tell of it."""
        usable = (each for each in self.covariates if each.name not in self._stand_in.spec.auxiliary)
        others = self._readings_of_others(
            covariate, {each.name: each.as_columns(evidence[each.name]) for each in usable}
        )
        in_groups = self._readings_in_groups(covariate, evidence[covariate.name])
        return np.hstack([self.exact(covariate), *in_groups, *(each - each.mean(axis=0) for each in others)])

    def completions(self, evidence: Evidence, warm_up: int, rng: np.random.Generator) -> Iterator[Evidence]:
        """Chained equations: each covariate in turn takes readings from donors, given the rest and the outcome."""
        filled, plans = dict(evidence), []
        own = {each.name: each.as_columns(evidence[each.name]) for each in self.covariates}
        coded = {name: each - np.nanmean(each, axis=0) for name, each in own.items()}
        for each in self.covariates:
            lacks = np.isnan(evidence[each.name][:, 0])
            if not lacks.any():
                continue
            columns, has_outcome = self.for_donors(each)
            givers, takers = np.flatnonzero(~lacks & has_outcome), np.flatnonzero(lacks)
            if len(givers) < _FEWEST_DONORS:
                raise Unavailable(f"too few rows have both the outcome and a reading of {each.name!r} to be donors")
            columns = np.hstack([columns, *self._readings_in_groups(each, evidence[each.name])])
            coded[each.name][takers] = coded[each.name][rng.choice(givers, len(takers))]
            plans.append((each, columns, givers, takers))
        for sweep in count():
            for each, columns, givers, takers in plans:
                predictors = np.hstack([columns, *self._readings_of_others(each, coded)])
                donors = each.donors(own[each.name], predictors, givers, takers, rng)
                coded[each.name][takers] = coded[each.name][donors]
                filled[each.name] = _taken(evidence[each.name], takers, donors)
            if sweep >= warm_up or len(plans) < 2:
                yield dict(filled)

    def calibrated(self, evidence: Evidence) -> dict[str, Calibrated]:
        found = {}
        for each in self.covariates:
            if not each.has_error:
                found[each.name] = Calibrated(self.exact(each), None)
                continue
            predictors = self.predictors(each, evidence)
            found[each.name] = Calibrated(
                predictors, each.calibration(evidence[each.name], predictors, self.weight(each))
            )
        return found

    def beliefs(self, evidence: Evidence, calibrated: Mapping[str, Calibrated] | None = None) -> dict[int, Belief]:
        """By field."""
        fits = calibrated or self.calibrated(evidence)
        return {
            each.field: each.belief(evidence[each.name], fits[each.name].predictors, fits[each.name].parameters)
            for each in self.covariates
        }

    def as_known(self, fields: Mapping[int, Floats]) -> dict[int, Belief]:
        """True values that leave no doubt."""
        known = {}
        for true, each in zip(self.design.true_values, self.covariates, strict=True):
            values = fields[each.field]
            if true.categories:
                known[each.field] = Belief(1.0 * (values[:, None] == np.arange(len(true.categories))))
            else:
                known[each.field] = Belief(values, np.zeros(len(values)))
        return known


def has_gaps(evidence: Sequence[Floats]) -> bool:
    return any(np.isnan(each[:, 0]).any() for each in evidence)


def _taken(evidence: Floats, takers: Ints, donors: Ints) -> Floats:
    filled = evidence.copy()
    filled[takers] = evidence[donors]
    return filled


def _independent(matrix: Floats) -> Floats:
    """Standardised columns that span the same."""
    sizes, axes = np.linalg.eigh(matrix.T @ matrix / len(matrix))
    return matrix @ (axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]))
