"""A predictor of an imputation model that the formula lacks must tell nothing more of the outcome.

The true values would absorb what it tells, so the test is made by the second opinion, with it added to the formula.
"""

from collections.abc import Iterator

from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, skipped, two_sided, worst_of
from inla_me.errors import InputError
from inla_me.opinion import Opinion, rough_opinion
from inla_me.spec.checks import log_size
from inla_me.spec.formula import RightSide, parse_right_side

NAME = "auxiliary columns"
_LIMIT = 0.02


def check(data: Completed) -> Iterator[Finding]:
    size = log_size(data.spec)
    conditioned = {*data.side.columns, *data.outcome_columns, *(size.columns if size else ())}
    for name, keys in data.spec.covariates.items():
        terms = parse_right_side(keys.imputation or "1").terms
        variables = dict.fromkeys(variable for term in terms for variable in term if variable.function != "first")
        auxiliaries = [(variable,) for variable in variables if not set(variable.columns) <= conditioned]
        if auxiliaries and name in data.side.columns:
            yield from _findings(data, name, RightSide(((), *auxiliaries)))


def _findings(data: Completed, name: str, auxiliaries: RightSide) -> list[Finding]:
    try:
        problem = data.result.problem.derive(data.table, formula=f"{data.spec.formula} + {auxiliaries.text}").checked()
    except InputError:
        return [skipped(NAME, name, f"the formula cannot take {auxiliaries.text}")]
    opinion = rough_opinion(problem, data.result)
    if not isinstance(opinion, Opinion):
        return [skipped(NAME, name, str(opinion))]
    typical = {each.name: value for each, value in zip(data.design.parameters, data.joint.values[0], strict=True)}
    found = []
    for place, at in opinion.slopes.items():
        if (parameter := problem.design.parameters[at].name) in typical:
            continue
        label, effect = parameter.removeprefix("beta[")[:-1], opinion.pooled.point[place]
        found.append(
            Finding(
                NAME,
                name,
                f"product of the standardised slopes on {label} of the outcome and of the covariate",
                abs(effect * typical.get(f"alpha[{name}, {label}]", 1.0)),
                _LIMIT,
                two_sided(effect / opinion.pooled.covariance[place, place] ** 0.5),
                f"The auxiliary column {label!r} also predicts the outcome. The imputation model of {name!r} holds it "
                f"and the formula does not, so the fit puts all its link with the outcome down to {name!r}. If it is "
                "a confounder, add it to the formula. Otherwise move it from `imputation` to the key "
                f"`auxiliary: [{label}]`.",
            )
        )
    return worst_of(found)
