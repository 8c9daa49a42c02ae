"""Telling whether a category in one place, such as new rows or a formula, is one that is known from another."""

from collections.abc import Sequence

from inla_me.tables import cells


def matches(labels: Sequence[str], known: Sequence[str]) -> list[int]:
    """Each label's position among the known ones, or -1. Case and zeros count only where they tell two apart."""
    exact = {label: at for at, label in enumerate(known)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    near: dict[object, int] = {}
    for at, label in enumerate(known):
        near[cells.meaning(label)] = -1 if cells.meaning(label) in near else at
    for group in cells.twins(labels, cells.meaning):
        near[cells.meaning(group[0])] = -1
    return [exact.get(label, near.get(cells.meaning(label), -1)) for label in labels]


def united(known: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """The known labels, and then those others that match none of them."""
    return (*known, *(label for label, at in zip(labels, matches(labels, known), strict=True) if at < 0))
