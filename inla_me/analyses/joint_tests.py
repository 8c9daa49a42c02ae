"""Wald tests that several effects are all null, from the posterior's mean and covariance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from scipy import special

from inla_me.analyses.changes import in_formula, interactions_in
from inla_me.analyses.scenarios import link_at, probes, smooths
from inla_me.analyses.variables import Value, Variable, shown, variables_of
from inla_me.arrays import Floats
from inla_me.design.parameters import canonical
from inla_me.design.terms.bases import inside_of
from inla_me.errors import InputError, suggest
from inla_me.results.result import Result
from inla_me.results.summary import INTERCEPT, draws_frame
from inla_me.results.wording import Labels, cause_name, in_words
from inla_me.spec.formula import parse_formula

COLUMNS = ["terms", "hypothesis", "statistic", "df", "p_value"]

_DRAWS = 4000
_FEWEST_SETTINGS = 60
_SETTINGS_FOR_A_COEFFICIENT = 6
_ROUNDING = 1e-7
_PENALTY_BINS = 8


@dataclass(frozen=True)
class _Null:
    """Draws of quantities that are all 0 under the hypothesis, shape (draws, quantities)."""

    draws: Floats
    smoothed: frozenset[str] = frozenset()  # the smooths whose curved parts are among them


class _Tester:
    """A covariate's hypotheses are read off predictions for made-up rows, so no coding of its terms affects them."""

    def __init__(self, result: Result, variables: Mapping[str, Variable]) -> None:
        self._result, self.variables = result, variables
        self._values, self._curved = smooths(result, _DRAWS)
        self._terms = parse_formula(result.problem.spec.formula)[1].terms
        self._slopes = [
            name for name in draws_frame(result) if name.startswith("beta[") and not name.endswith(INTERCEPT)
        ]
        size = len(self._slopes) + sum(each.shape[1] for each in self._curved.values())
        self._count = max(_FEWEST_SETTINGS, _SETTINGS_FOR_A_COEFFICIENT * size)

    def _spread(self, name: str, turn: int) -> list[Value]:
        """Values that cover a variable's range, in an order of their own for each `turn`."""
        variable, rng = self.variables[name], np.random.default_rng([turn, list(self.variables).index(name)])
        values: Sequence[Value] = variable.present or probes(variable).tolist()
        places = np.linspace(0, len(values), self._count, endpoint=False).astype(int)
        places[-1] = len(values) - 1
        return [values[at] for at in rng.permutation(places)]

    def _links(self, names: Sequence[str], turns: Sequence[Sequence[int]], at: Mapping[str, Value]) -> Floats:
        """Shape (draws, turns, settings). Only the named variables differ from turn to turn."""
        partners = {each: self._spread(each, 0) for name in names for each in self.variables[name].partners}
        settings = []
        for turn in turns:
            columns = partners | {name: self._spread(name, each) for name, each in zip(names, turn, strict=True)}
            settings += [{**dict(zip(columns, row, strict=True)), **at} for row in zip(*columns.values(), strict=True)]
        return link_at(self._result, self.variables, settings, len(self._values)).reshape(-1, len(turns), self._count)

    def smooths_of(self, name: str) -> frozenset[str]:
        parts = (term[0] for term in self._terms if term and term[0].function == "s" and name in term[0].columns)
        return frozenset(f"smooth[{inside_of(part).label}]" for part in parts)

    def no_effect(self, names: Sequence[str], at: Mapping[str, Value]) -> _Null:
        """Of one covariate; or of the interaction of several, as a difference of differences."""
        turns = list(product((1, 2), repeat=len(names)))
        links, signs = self._links(names, turns, at), [prod(3.0 - 2 * each for each in turn) for turn in turns]
        smoothed = self.smooths_of(names[0]) if len(names) == 1 else frozenset()
        return _Null(_above_rounding(np.einsum("dts,t->ds", links, signs), links), smoothed)

    def straight(self, name: str, at: Mapping[str, Value]) -> _Null:
        """Three points lie on a line. Where the formula has the covariate's logarithm, the line is in that."""
        links = self._links([name], [(1,), (2,), (3,)], at)
        along = np.array([self._spread(name, turn) for turn in (1, 2, 3)], dtype=float)
        along = np.log(along) if self.is_logged(name) else along
        weights = (np.roll(along, 1, axis=0) - np.roll(along, -1, axis=0)) / np.ptp(along)
        return _Null(_above_rounding(np.einsum("dts,ts->ds", links, weights), links), self.smooths_of(name))

    def is_logged(self, name: str) -> bool:
        texts = [part.text.replace("`", "") for term in self._terms for part in term if name in part.columns]
        logarithm = re.compile(rf"\blog(?:2|10)?\({re.escape(name)}\)")
        return self.variables[name].limits[0] > 0 and all(logarithm.search(text) for text in texts)

    def coefficients(self, given: str) -> _Null:
        """One by its name, or those of a term."""
        wanted, draws = canonical(given), draws_frame(self._result).head(len(self._values))
        term = re.compile(
            r"beta\[(?:[^,]*,)?" + ":".join(rf"{re.escape(x)}(?:\[[^\]]*\]+)?" for x in wanted.split(":")) + r"\]"
        )
        spellings = {name: (canonical(name), canonical(name).replace("**", "^")) for name in self._slopes}
        names = [name for name, each in spellings.items() if wanted in each or any(map(term.fullmatch, each))]
        if not names:
            known = [*self.variables, *(":".join(part.label for part in term) for term in self._terms if term)]
            raise InputError(f"The formula has no covariate, term or coefficient {given!r}. {suggest(given, known)}")
        parts = (term[0] for term in self._terms if term and term[0].function == "s")
        smoothed = [f"smooth[{inside_of(part).label}]" for part in parts if canonical(part.label) == wanted]
        curved = (each for name, each in self._curved.items() if name in smoothed)
        return _Null(np.hstack([draws[names].to_numpy(), *curved]), frozenset(smoothed))

    def wald(self, nulls: Sequence[_Null]) -> tuple[float, float, float] | None:
        """The statistic, its degrees of freedom and the p-value; nothing if the formula makes the hypothesis true."""
        draws = np.hstack([null.draws for null in nulls])
        draws = draws[:, draws.std(axis=0) > _ROUNDING * np.abs(draws).max(axis=0)]
        if not draws.shape[1]:
            return None
        draws = draws / draws.std(axis=0)
        _, sizes, axes = np.linalg.svd(np.linalg.qr(draws - draws.mean(axis=0), mode="r"), full_matrices=False)
        kept = sizes > _ROUNDING * sizes[0]
        statistic = float(np.sum((axes[kept] @ draws.mean(axis=0) / sizes[kept]) ** 2) * len(draws))
        smoothed = frozenset().union(*(null.smoothed for null in nulls))
        freedom = max(1.0, float(kept.sum()) - sum(map(self._held_by_penalty, smoothed & self._curved.keys())))
        if (sampling := self._result.design.sampling) is None:
            return statistic, freedom, float(special.chdtrc(freedom, statistic))
        # A survey's draws were widened so that normal intervals are t intervals. The F distribution does that here.
        statistic *= sampling.widening**2
        return statistic, freedom, float(special.fdtrc(freedom, sampling.freedom, statistic / freedom))

    def _held_by_penalty(self, name: str) -> float:
        """How many of a smooth's coefficients the data do not inform.

        With C their posterior covariance over their prior's, given the penalty, the data inform tr(1 - C^2) of them.
        """
        (field,) = (each for each in self._result.design.fields if each.name == name)
        curve, precision = self._curved[name], self._values[:, field.parameters[0]]
        alike = np.array_split(np.argsort(precision), _PENALTY_BINS)
        left = np.vstack([(curve[at] - curve[at].mean(axis=0)) * np.sqrt(precision[at, None]) for at in alike])
        return min(float(np.sum((left.T @ left / len(left)) ** 2)), curve.shape[1])


def _above_rounding(differences: Floats, links: Floats) -> Floats:
    return differences[:, np.abs(differences).max(axis=0) > 1e-11 * np.abs(links).max()]


def _frame(rows: list[tuple[str, str, tuple[float, float, float] | None]]) -> pd.DataFrame:
    return pd.DataFrame([(terms, words, *test) for terms, words, test in rows if test], columns=COLUMNS)


def usual_tests(
    result: Result, variables: Mapping[str, Variable], labels: Labels, *, only_joint: bool = False
) -> pd.DataFrame:
    """Of each covariate, of each curve's bend, and of each interaction; with competing risks, for each cause."""
    chosen = [each for each in in_formula(result, variables) if each.varies and not each.is_absorbed]
    if only_joint:  # any other has one coefficient, whose interval says as much
        chosen = [
            x
            for x in chosen
            if len(x.levels) > 2 or not x.is_plain or any(not variables[p].is_cause for p in x.partners)
        ]
    tester, rows = _Tester(result, variables), []
    causes = [{each.name: level} for each in variables.values() if each.is_cause for level in each.levels]
    for at in causes or [{}]:
        of_cause = "".join(f", for {cause_name(shown(cause))}" for cause in at.values())
        for variable in chosen:
            name, title = variable.name, labels.get(variable.name, variable.name)
            test = tester.wald([tester.no_effect([name], at)])
            if only_joint and test and test[1] == 1 and not tester.smooths_of(name):
                continue
            rows.append((title, f"no effect{of_cause}", test))
            if not (variable.levels or variable.is_plain or variable.is_stepped) and test:
                bend = tester.wald([tester.straight(name, at)])
                line = "a straight line in its logarithm" if tester.is_logged(name) else "a straight line"
                # Without a straight part to fall back on, as in I(x^2) alone, this would repeat the test above.
                if bend and (bend[1] < test[1] or tester.smooths_of(name)):
                    rows.append((title, line + of_cause, bend))
        for names in interactions_in(result):
            title = " × ".join(labels.get(name, name) for name in names)
            rows.append((title, f"no interaction{of_cause}", tester.wald([tester.no_effect(names, at)])))
    return _frame(rows)


def joint_test(result: Result, terms: Sequence[object]) -> pd.DataFrame:
    variables = variables_of(result)
    if not terms:
        return usual_tests(result, variables, {})
    tester, nulls, kinds = _Tester(result, variables), [], set()
    for given in terms:
        if not isinstance(given, str):
            raise InputError(f"Name each covariate, term or coefficient, as in test('x', 'x:z'); got {given!r:.60}.")
        names = [given] if given in variables else [name.strip(" `") for name in given.split(":")]
        if all(name in variables and not variables[name].is_cause for name in names):
            nulls.append(tester.no_effect(names, {}))
            kinds.add("no interaction" if len(names) > 1 else "no effect")
        else:
            nulls.append(tester.coefficients(given))
            kinds.add("no effect")
    title, test = in_words(map(str, terms)), tester.wald(nulls)
    if test is None:
        raise InputError(f"The formula gives {title} no estimated effect, so there is nothing to test. Add the term.")
    return _frame([(title, "no effect" if len(kinds) > 1 else kinds.pop(), test)])
