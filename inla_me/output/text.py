"""A fit for a terminal or a notebook: the answer comes last, so that it stays on the screen."""

import pandas as pd

from inla_me.analyses.headline import Findings
from inla_me.output import prose
from inla_me.output.paper_table import beside_naive, paper_table
from inla_me.results import describe
from inla_me.results.crosscheck import unchecked_sentence
from inla_me.results.result import Result
from inla_me.results.summary import tabulate
from inla_me.results.wording import Labels, capitalised

_MOST_PARAMETERS = 25
_MOST_COVARIATES_DESCRIBED = 3
_NUISANCE = ("alpha[", "baseline[", "tau_imputation[")


def subtitle_of(result: Result, labels: Labels) -> str:
    regression, correction = describe.regression_name(result.problem), prose.correction_phrase(result, labels)
    corrected = f", corrected for {correction}" * bool(correction)
    return f"{capitalised(regression)}{corrected}. {describe.size_phrase(result.problem)}."


def parameter_table(result: Result) -> pd.DataFrame:
    priors = result.priors.set_index("parameter")["prior"]
    table = tabulate(result.posterior.marginals)
    return table.assign(prior=table["parameter"].map(priors).fillna(""))


def _parameters_text(result: Result) -> str:
    table = parameter_table(result)
    is_kept = ~table["parameter"].str.startswith(_NUISANCE) | (len(table) <= _MOST_PARAMETERS)
    fixed = result.priors[~result.priors["parameter"].isin(table["parameter"])]
    lines = [describe.as_text(table[is_kept])] if is_kept.any() else []
    lines += [f"{name} is {prior}." for name, prior in zip(fixed["parameter"], fixed["prior"], strict=True)]
    if hidden := int((~is_kept).sum()):
        lines.append(f"The summary has {hidden} more, of the imputation models or the baseline hazard.")
    return "\n".join(lines)


def _answer(findings: Findings) -> list[list[str]]:
    main, naive, labels, result = findings.main, findings.naive, findings.labels, findings.main.result
    effects = findings.obstacle
    if len(main.effects):
        effects = describe.as_text(paper_table(main, beside_naive(main, naive), labels).cells)
    return [
        [prose.title_of(result, labels), subtitle_of(result, labels), unchecked_sentence(result)],
        [effects],
        [prose.naive_sentence(main, naive), *prose.change_sentences(main, naive, labels)],
    ]


def _joined(blocks: list[list[str]]) -> str:
    return "\n\n".join("\n".join(filter(None, block)) for block in blocks if any(block))


def fit_text(findings: Findings) -> str:
    result = findings.main.result
    model, *covariates = describe.model_sentences(result.problem)
    described = covariates if len(covariates) <= _MOST_COVARIATES_DESCRIBED else []
    details = [
        [unchecked_sentence(result)],
        [describe.engine_sentence(result), describe.versions_sentence(result)],
        [describe.counts_sentence(result.problem), model, *described],
        [_parameters_text(result)],
        [f"Note: {text}" for text in result.notes],
    ]
    return _joined([*details, *_answer(findings), [f"Warning: {text}" for text in result.warnings]])


def command_text(findings: Findings, files: str) -> str:
    """The command has already printed the warnings, and the other parameters are in its `files`."""
    result = findings.main.result
    table = tabulate(result.posterior.marginals)
    is_kept = table["parameter"].str.startswith("beta[") | findings.main.effects.empty
    details = [
        [f"Note: {text}" for text in result.notes],
        [describe.engine_sentence(result), describe.as_text(table[is_kept]) if is_kept.any() else "", files],
    ]
    warned = "the warning" if len(result.warnings) == 1 else f"the {len(result.warnings)} warnings"
    return _joined([*details, *_answer(findings), [f"Read {warned} above first."] if result.warnings else []])
