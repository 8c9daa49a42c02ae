"""Which unknowns belong to which subject.

A case is a subject with one combination of its unknown categories. Each case has the same slots: one for each of a
subject's random effects and continuous true values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.types import Design, Level
from inla_me.errors import InputError
from inla_me.integrate.graph import starting_fields, unknown_elements

_MOST_CASES_FOR_A_SUBJECT = 30  # on average
_UNUSED = -1


@dataclass(frozen=True)
class Slots:
    """Those of one field."""

    first: int
    width: int
    subject: Ints  # of each element
    slot: Ints  # of each element; negative where it is known, or no row has it


class SlotLayout:
    def __init__(self, design: Design) -> None:
        assert design.subjects is not None
        self.design, self.subject_of_row = design, design.subjects
        self.subjects = int(design.subjects.max()) + 1
        self.courses = {level.predictor.terms[0].field: level for level in design.levels if level.kind == "course"}
        self.known, unknown = starting_fields(design), unknown_elements(design)
        self.slots: dict[int, Slots] = {}
        self.owners = {at: self._owners(at) for at in range(len(design.fields)) if at not in self.courses}
        self.dimension = 0
        for at, owner in self.owners.items():
            if design.fields[at].possible is None:
                self.slots[at] = _slots(owner, unknown[at], self.dimension)
                self.dimension += self.slots[at].width
        self.subject_of_case, self.categories = self._cases()
        self.first_case = np.searchsorted(self.subject_of_case, np.arange(self.subjects + 1))

    def _owners(self, field: int) -> Ints:
        owner = np.full(self.design.fields[field].size, _UNUSED)
        for level in self.design.levels:
            products = (product for predictor in level.predictors for product in predictor.all_products)
            elements = [each for product in products for each in self.design.elements_in(product, level.rows)]
            for each in filter(None, [*elements, level.category]):
                if each.field == field:
                    owner[each.at] = self.subject_of_row[level.rows]
        return owner

    def _cases(self) -> tuple[Ints, dict[int, Floats]]:
        """Each case's subject, in order; and by field, its category."""
        subject, categories = np.arange(self.subjects), dict[int, Floats]()
        for at, field in enumerate(self.design.fields):
            if field.possible is None:
                continue
            element = np.empty(self.subjects, dtype=int)
            element[self.owners[at]] = np.arange(field.size)
            earlier, category = np.nonzero(field.possible[element[subject]])
            categories = {other: values[earlier] for other, values in categories.items()} | {at: 1.0 * category}
            subject = subject[earlier]
            if len(subject) > _MOST_CASES_FOR_A_SUBJECT * self.subjects + 1000:
                raise InputError(
                    "Too many combinations of categories are unknown for a model with `time`. Merge categories, or "
                    "leave out the covariate with the most gaps."
                )
        return subject, categories

    @cached_property
    def is_unknown(self) -> Bools:
        """Shape (slots, subjects). A random effect counts even where no row has it, since it has a prior."""
        is_unknown = np.zeros((self.dimension, self.subjects), dtype=bool)
        for at, slots in self.slots.items():
            used = slots.slot >= 0
            is_unknown[slots.slot[used], slots.subject[used]] = True
            if self.design.fields[at].is_effect:
                is_unknown[slots.first : slots.first + slots.width] = True
        return is_unknown

    @cached_property
    def starts(self) -> Floats:
        """Rough values, shape (slots, subjects)."""
        starts = np.zeros((self.dimension, self.subjects))
        for at, slots in self.slots.items():
            used = slots.slot >= 0
            starts[slots.slot[used], slots.subject[used]] = self.known[at][used]
        return starts

    def by_case(self, level: Level) -> tuple[Ints, Ints]:
        """A level's observed rows, once for each case of their subject; and those cases, in order."""
        rows = level.observed
        subject = self.subject_of_row[level.rows[rows]]
        counts = np.diff(self.first_case)[subject]
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        cases = np.repeat(self.first_case[subject], counts) + within
        order = np.argsort(cases, kind="stable")
        return np.repeat(rows, counts)[order], cases[order]


def _slots(owner: Ints, unknown: Ints, first: int) -> Slots:
    elements = unknown[owner[unknown] != _UNUSED]
    elements = elements[np.argsort(owner[elements], kind="stable")]
    rank = np.arange(len(elements)) - np.searchsorted(owner[elements], owner[elements])
    slot = np.full(len(owner), _UNUSED)
    slot[elements] = first + rank
    return Slots(first, int(rank.max(initial=-1)) + 1, owner, slot)
