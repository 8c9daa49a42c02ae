"""Where a posterior may have another mode: wherever the data tell a coefficient's size better than its sign."""

from collections.abc import Sequence

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, TrueValue
from inla_me.integrate.target import Target
from inla_me.sample.modes import Suspicion
from inla_me.sample.sample import Sample

# Log odds of being missing for each SD of the true value, at which one tail is all but cut off. Climbs from there
# meet any mode on that side.
_STEEP = 5.0
_READINGS_THAT_SETTLE_A_SIGN = 5.0  # times the root of the number of true values
_SHARE_THAT_MOVES_AN_INTERVAL = 0.025
_NOTABLE_WIDENING = 1.1


def suspicions(target: Target, mode: Floats) -> list[Suspicion]:
    return [*_reflections(target, mode), *steep_missingness(target), *_switched_labels(target, mode)]


def _slopes(target: Target) -> list[tuple[int, str, int]]:
    """Each free coefficient of an unknown value: its level, the unknown's name, and its coordinate."""
    design = target.design
    names = {at: field.name for at, field in enumerate(design.fields)}
    names |= {part.field: true.name for true in design.true_values for part in true.parts}
    return [
        (number, name, at)
        for number, level in enumerate(design.levels)
        for predictor in level.predictors
        for product in predictor.all_products
        if product.parameter is not None and (at := target.coordinate(product.parameter)) is not None
        for name in (
            *(names[element.field] for element in product.elements),
            *(name for feature in product.features for name in feature.basis.inputs),
        )
    ]


def _reflections(target: Target, mode: Floats) -> list[Suspicion]:
    """With few or noisy readings, the true values fit nearly as well upside down: in one level, or in all."""
    design, values = target.design, target.values(mode[None])[0]
    well_read = {true.name for true in design.true_values if is_well_read(design, true, values)}
    groups: dict[tuple[int | None, str], set[int]] = {}
    for level, name, at in _slopes(target):
        if name not in well_read or design.levels[level].kind == "missingness":
            groups.setdefault((level, name), set()).add(at)
            groups.setdefault((None, name), set()).add(at)
    distinct = sorted({tuple(sorted(group)) for group in groups.values()})
    return [Suspicion({at: -mode[at] for at in group}, is_close=True) for group in distinct]


def is_well_read(design: Design, true: TrueValue, values: Floats) -> bool:
    """Whether the readings settle the sign of any slope whose size the other rows could tell.

    In n rows, a slope shows in the outcome's spread once it explains about 3 / sqrt(n) of the variance. Some
    2 sqrt(n) exact readings then leave no doubt of its sign. A noisy reading counts by its reliability.
    """
    levels = [level for level in design.levels if level.covariate == true.name and level.kind != "missingness"]
    if any(term.parameter is not None for x in levels if x.kind == "classical" for term in x.predictor.terms):
        return False  # a biased instrument's own slope could be the one that is upside down
    variances = {"imputation": 1.0, "classical": 0.0, "berkson": 0.0}
    for level in levels:
        if level.kind in variances and not (true.categories or level.exact) and len(level.observed):
            response, own = level.response.take(level.observed), values[None, list(level.parameters)]
            if (precision := level.family.normal_precision(response, own)) is not None:
                variances[level.kind] = float(1 / np.median(precision))
    reliability = variances["imputation"] / sum(variances.values())
    count = design.fields[true.parts[0].field].size
    is_read = ~np.isnan(true.readings) & (True if true.sides is None else true.sides == 0)
    read = np.count_nonzero(np.bincount(true.parts[0].index[is_read.any(axis=1)]))
    return bool(read * reliability > _READINGS_THAT_SETTLE_A_SIGN * np.sqrt(count))


def missingness_slopes(target: Target) -> list[int]:
    """Their coordinates. The values that are seen hardly tell whether the high or the low ones went missing."""
    return sorted({at for level, _, at in _slopes(target) if target.design.levels[level].kind == "missingness"})


def steep_missingness(target: Target) -> list[Suspicion]:
    return [Suspicion({at: sign * _STEEP}, is_close=False) for at in missingness_slopes(target) for sign in (-1, 1)]


def _switched_labels(target: Target, mode: Floats) -> list[Suspicion]:
    """Readings that are mostly right fit as well as mostly wrong ones of the opposite category."""
    coordinates = {parameter.name: at for at, parameter in enumerate(target.parameters)}
    pairs = [
        (at, coordinates.get(name.replace("sensitivity", "specificity", 1)))
        for name, at in coordinates.items()
        if name.startswith("sensitivity[")
    ]
    return [Suspicion({a: -mode[b], b: -mode[a]}, is_close=False) for a, b in pairs if b is not None]


def several_modes(target: Target, parts: Sequence[Sample], shares: Floats) -> tuple[str, ...]:
    """A warning, if the lesser modes change what the summary says."""
    if len(parts) == 1:
        return ()
    means = np.array([part.weights @ part.points for part in parts])
    variances = np.array([part.weights @ (part.points - mean) ** 2 for part, mean in zip(parts, means, strict=True)])
    widening = np.sqrt(1 + shares @ (means - shares @ means) ** 2 / (shares @ variances))
    if 1 - shares.max() < _SHARE_THAT_MOVES_AN_INTERVAL and widening.max() < _NOTABLE_WIDENING:
        return ()
    flipped = (means.min(axis=0) < 0) & (means.max(axis=0) > 0) & (widening > min(_NOTABLE_WIDENING, widening.max()))
    named = np.flatnonzero(flipped | (widening == widening.max()))
    names = ", ".join(target.parameters[at].name for at in sorted(named, key=lambda at: -widening[at])[:5])
    chances = ", ".join(f"{100 * share:.2g}%" if share < 0.9 else f"{share:.1%}" for share in sorted(shares)[::-1])
    return (
        f"The posterior has {len(parts)} modes, with probabilities {chances}, which differ most in {names}. "
        "The fit weighs them all, so a mean can lie between them: look at the marginal densities. "
        "If you know which is right, say so in a prior.",
    )
