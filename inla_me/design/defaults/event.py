"""Which of a binary outcome's two words is the event, where the user has not said."""

import re
from dataclasses import replace

from inla_me.design.defaults.written import Written
from inla_me.design.outcomes.categories import by_signs, by_words, column_of_two_words, has_chosen_order
from inla_me.tables.table import Table

_DENIAL = re.compile(r"\b(?:not|non?|never|without)\b\W*|\bnon(?=\w{4})")
_DENYING_PREFIXES = ("un", "in", "im", "ir", "a", "dis")


def with_event(written: Written, table: Table) -> Written:
    if written.spec.event is not None or not (name := column_of_two_words(written.spec, table)):
        return written
    levels = table.factor(name).levels
    worded, is_sure = event_by_wording(levels)
    event = worded or levels[1]
    if table.column(name).is_declared_factor:  # then it is the second, as in R
        event, is_sure = levels[1], worded == levels[1] or (not worded and has_chosen_order(table, name))
    other = levels[1 - levels.index(event)]
    doubt = (
        f"The event is taken to be {name} = {event!r}, not {other!r}, which is a guess. The other would reverse "
        f"every effect. Say which it is with the key `event`, as in `event: {event!r}`."
    )
    warnings = written.warnings if is_sure else (*written.warnings, doubt)
    return replace(written, spec=written.spec.replace(event=event), warnings=warnings)


def event_by_wording(levels: tuple[str, ...]) -> tuple[str | None, bool]:
    """The one of two that says that something is so, if their words tell; and whether they leave no doubt."""
    words = [level.casefold().replace("_", " ") for level in levels]
    rests = [_DENIAL.sub("", word, count=1) for word in words]
    for denial, other in ((0, 1), (1, 0)):
        if rests[denial] != words[denial] and rests[other] == words[other]:
            is_answer = bool(re.search(r"\byes\b", words[other]))
            return levels[other], is_answer or rests[denial].strip() == words[other]
        # Unchecked is no event, but Unemployed may well be.
        if words[denial] in (prefix + words[other] for prefix in _DENYING_PREFIXES):
            return levels[other], False
        if (words[denial], words[other]) in (("n", "y"), ("f", "t")):
            return levels[other], True
    order = by_words(levels) or by_signs(levels)
    return (order[1], True) if order else (None, False)
