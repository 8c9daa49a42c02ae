"""The sentences of a methods paragraph on diaries, questionnaires and scales."""

import numpy as np

from inla_me.design.types import TrueValue
from inla_me.output.numbers import brief, percent
from inla_me.results.census import Census
from inla_me.results.wording import Labels, in_words, listed, spoken_term
from inla_me.spec.formula import parse_right_side
from inla_me.spec.schema import CovariateSpec


def stated_size(keys: CovariateSpec) -> str | None:
    """How the error's SD came about, to follow "was"."""
    if keys.reliability:
        return f"derived from a reliability of {brief(keys.reliability, 4)}, taken as known"
    if keys.error_ratio:
        ratio = brief(keys.error_ratio, 4)
        return f"estimated with the outcome's residual variance held at {ratio} times its own (Deming regression)"
    return None


def instrument_sentences(census: Census, true: TrueValue, labels: Labels) -> list[str]:
    keys, label, sentences = census.problem.spec.covariates[true.name], labels.get(true.name, true.name), []
    if keys.distribution == "episodic":
        readings = true.readings[census.included]
        zeros = percent(np.sum(readings == 0) / np.sum(~np.isnan(readings)))
        sentences.append(
            f"As {zeros} of those readings were 0, the model had two correlated parts: a person's log odds of any "
            f"{label} on a day, and the mean logarithm of the amount on such days. The true value was the long-run "
            "mean of all days."
        )
    elif keys.is_long_run_mean:
        sentences.append(f"The true value of {label} was the long-run arithmetic mean of a person's readings.")
        if count := int(np.sum(true.readings[census.included] == 0)):
            sentences.append(f"Readings of 0 ({count:,}) were taken to be equally likely for everyone.")
    if keys.reading_predictors:
        names = {name: labels.get(name, name) for name in keys.reading_predictors}
        at = in_words(f"{shown} = {brief(keys.reading_reference.get(name, 0.0))}" for name, shown in names.items())
        sentences.append(f"Readings could shift with {in_words(names.values())}; the true value was that at {at}.")
    for instrument, text in keys.bias_predictors.items():
        terms = listed([spoken_term(term, labels) for term in parse_right_side(text).terms if term])
        sentences.append(f"The bias of {instrument} could also depend on {terms}.")
    sentences += [
        f"Each person had a normally distributed bias that all their readings by {instrument} shared."
        for instrument in keys.personal_bias
    ]
    return sentences
