"""The main results as a table for a paper."""

from collections.abc import Mapping, Sequence

import pandas as pd

from inla_me.analyses.contrasts import is_ratio, measure
from inla_me.analyses.headline import Headline, Naive
from inla_me.analyses.second import Second
from inla_me.analyses.sensitivity import are_ratios
from inla_me.errors import InputError
from inla_me.output.formats import TextTable
from inla_me.output.methods import conditioning_sentence
from inla_me.output.numbers import estimates_in_words
from inla_me.output.prose import second_sentence, title_of
from inla_me.results.measure import plural
from inla_me.results.wording import Labels, capitalised, outcome_words

_OPENING = "{}: posterior medians with {} credible intervals (CrI)."


def paper_table(
    main: Headline,
    columns: Mapping[str, pd.DataFrame],
    labels: Labels,
    notes: Sequence[str] = (),
    second: Second | None = None,
) -> TextTable:
    """`columns` holds effects, row for row with the main fit's, by the name of their model."""
    result, level = main.result, f"{100 * main.level:g}%"
    cells = pd.DataFrame(main.names(labels), columns=["Covariate", "Contrast"])
    titles = {
        f"{f'{name} {measure(result)}' if name else capitalised(measure(result))} ({level} CrI)": effects
        for name, effects in columns.items()
    }
    if second and second.result:
        titles[f"Second opinion: {measure(result)} ({level} CI)"] = second.effects(main)
    for title, effects in titles.items():
        estimates = estimates_in_words(effects, main.effects, is_ratio=is_ratio(result, "auto"))
        cells[title] = [" ".join(pair).strip() for pair in estimates]
    words = outcome_words(result.problem, labels)
    opening = _OPENING.format(title_of(result, labels), level)
    frame = (
        None if words.is_evident else cells.assign(Contrast=[f"{x}, for {words.subject}" for x in cells["Contrast"]])
    )
    notes = [opening, conditioning_sentence(result), *notes, second_sentence(second) if second else ""]
    return TextTable(cells, notes, frame=frame)


def sweep_table(effects: pd.DataFrame, title: str, subject: str, level: float) -> TextTable:
    """A row for each effect at each assumed value."""
    if effects.empty:
        raise InputError("This model has no effect to quote. `summary()` has its parameters.")
    name, interval = min(effects["measure"], key=len), f"{100 * level:g}%"
    finest = effects.assign(width=effects["upper"] - effects["lower"]).groupby(["covariate", "contrast"])["width"]
    guide = pd.DataFrame({"lower": 0.0, "upper": finest.transform("median")})
    estimates = estimates_in_words(effects, guide, is_ratio=are_ratios(effects))
    cells = {
        "Covariate": effects["covariate"].tolist(),
        "Contrast": effects["contrast"].tolist(),
        "Assumed value": [f"{value:g}" for value in effects["value"]],
        f"{capitalised(name)} ({interval} CrI)": [" ".join(pair) for pair in estimates],
    }
    opening = _OPENING.format(f"{capitalised(plural(name))} for {subject}", interval)
    return TextTable(pd.DataFrame(cells), [opening, f"The value is the {title[0].lower()}{title[1:]}."])


def beside_naive(main: Headline, naive: Naive) -> dict[str, pd.DataFrame]:
    return {"": main.effects} if naive.effects is None else {"Corrected": main.effects, "Naive": naive.effects}
