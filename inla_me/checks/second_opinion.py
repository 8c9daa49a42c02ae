"""The slopes must agree with the second opinion, as far as chance and its own approximations allow."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, skipped
from inla_me.engines.posterior import Marginal, Posterior
from inla_me.opinion import Opinion
from inla_me.opinion.donors import cannot_use_donors

NAME = "second opinion"
_RECORD = ("disputed_slope", "its_joint_mean", "its_distance_in_sds", "its_p_value")
_LIMIT = 1.0
_DOUBT = 2.0  # standard errors
_NEGLIGIBLE = 0.01  # a slope, for each SD of its column, in units of the link or of the outcome's SD
_LEAST_SHARE = 0.25  # of the second opinion's variance, which its difference from the joint estimate is taken to have


def check(data: Completed) -> Iterator[Finding]:
    if not data.spec.covariates:
        return
    if data.result.is_from_donors:
        yield _of_donors(data.result.posterior)
        return
    opinion, result = data.opinion, data.result
    if not isinstance(opinion, Opinion):
        yield skipped(NAME, "", str(opinion))
        return
    places, parameters = list(opinion.slopes), [result.design.parameters[at] for at in opinion.slopes.values()]
    marginals, scales = [result.posterior.marginals[p.name] for p in parameters], [p.scale for p in parameters]
    joint, sds = np.array([(each.mean, each.sd) for each in marginals]).T / scales
    second, own_variance = opinion.pooled.point[places], opinion.pooled.covariance.diagonal()[places]
    unit, measure = np.maximum(sds, _NEGLIGIBLE), f"posterior SDs between the slope and that by {opinion.method}"
    gaps, variance = second - joint, np.maximum(own_variance - sds**2, _LEAST_SHARE * own_variance)
    if not opinion.rows.is_whole:
        measure += f" on {opinion.rows.design.row_count:,} random rows"
    # Only a gap that would matter is worth the cost of finding how much of it the method's approximations explain.
    is_in_doubt, whole_gaps, freedom = np.abs(gaps) > np.maximum(_LIMIT * unit, _DOUBT * variance**0.5), gaps, np.inf
    if is_in_doubt.any():
        variance = own_variance
        for rehearsal in opinion.rehearsals():
            gaps = np.clip(np.sign(whole_gaps) * (second - rehearsal.expected[places]), 0, np.abs(whole_gaps))
            # The joint estimate is the efficient one only for the rows that it was made from.
            if opinion.rows.is_whole:
                variance, freedom = rehearsal.variance[places], rehearsal.count - 1
            if np.all(gaps < np.maximum(_LIMIT * unit, variance**0.5)):
                break
        measure += ", beyond what its approximations explain"
    sizes = np.abs(gaps) / unit
    p_values = np.minimum(2 * special.stdtr(freedom, -np.abs(gaps) / np.sqrt(variance)) * len(gaps), 1)
    at = int(np.argmin(np.where(sizes > _LIMIT, p_values, 2 + _LIMIT - sizes)))
    label, scale = parameters[at].name.removeprefix("beta[")[:-1], scales[at]
    yield Finding(
        NAME,
        label,
        measure,
        float(sizes[at]),
        _LIMIT,
        float(p_values[at]),
        f"A second opinion disagrees with this fit. The coefficient of {label!r} is {joint[at] * scale:.3g} (SD "
        f"{sds[at] * scale:.2g}), but {second[at] * scale:.3g} (SE {own_variance[at] ** 0.5 * scale:.2g}) by "
        f"{opinion.method}. Neither chance nor that method's approximations explain this, so the true values are "
        f"absorbing something that the model gets wrong. Do not quote the fit as it is. Likely causes: "
        f"{'; '.join(_causes(data))}.{_remedy(data)}",
    )


def _remedy(data: Completed) -> str:
    if cannot_use_donors(data.result.problem):
        return ""
    return " To keep the formula as a summary though it is not exactly true, set `gaps: donors`."


def record(finding: Finding, joint: Marginal) -> dict[str, float | int | str]:
    """For the diagnostics of a fit that left the joint model because of this finding."""
    return dict(zip(_RECORD, (finding.variable, joint.mean, finding.size, finding.p_value), strict=True))


def _of_donors(posterior: Posterior) -> Finding:
    if _RECORD[0] not in posterior.diagnostics:
        return skipped(NAME, "", "the gaps were filled from donors, which is the second opinion's own method")
    label, (joint, size, p_value) = (
        str(posterior.diagnostics[_RECORD[0]]),
        (float(posterior.diagnostics[key]) for key in _RECORD[1:]),
    )
    own = posterior.marginals[f"beta[{label}]"]
    return Finding(
        NAME,
        label,
        "posterior SDs between the joint model's slope and that by donors, beyond what their approximations explain",
        size,
        _LIMIT,
        p_value,
        f"A second opinion disagrees with the joint model, so the formula is probably not true of these data. The "
        f"coefficient of {label!r} is {joint:.3g} by that model, but {own.mean:.3g} (SD {own.sd:.2g}) with gaps filled "
        "from donors. This fit uses donors, which rely less on the formula. Mend the formula, or set `gaps: donors` to "
        "keep it as a summary.",
    )


def _causes(data: Completed) -> Iterator[str]:
    family, covariates = data.outcome.family, data.spec.covariates
    if family.name in ("poisson", "zero_inflated_poisson"):
        yield f"counts that vary more than the family allows (try `family: {family.name[:-7]}negative_binomial`)"
    elif family.takes_trials and not data.response.has_unit_weights:
        yield "successes that vary more than the binomial allows (add a random intercept for each row)"
    elif family.is_survival:
        yield "hazards that differ in ways which the formula lacks, or a baseline hazard of another shape"
    elif family.link == "identity":
        yield "an outcome that is skewed, has outliers or varies unequally (transform it, or try `family: student_t`)"
    elif not family.takes_trials:
        yield f"an outcome whose distribution is not of the {family.label} family"
    if any(keys.subject for keys in covariates.values()):
        yield "outcomes of one subject that are more alike than the formula's random effects allow"
    if any(keys.imputation for keys in data.result.problem.asked.covariates.values()):
        yield "an `imputation` that lacks a predictor of the outcome model, or has one that tells of the outcome"
    yield "a curve or an interaction that the formula lacks"
    yield "true values that are far from normal, or curved in their predictors (see `scale` and `distribution`)"
