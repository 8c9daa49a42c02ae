"""Whether R-INLA is likely to be slow or biased on a design, told without running it."""

import numpy as np

from inla_me.design.effects.matern import spatial_fields
from inla_me.design.types import Design
from inla_me.engines.rinla.guidance import guide
from inla_me.progress import watched

_LARGEST_BIAS = 0.2  # in posterior SDs
_MOST_SECONDS = 30
_REFINING_PASSES = 3
_SECONDS_FOR_A_ROW = 5e-6  # of one evaluation of a Gaussian model, on one core of a desktop machine
_SECONDS_IN_R = {"slopes": 0.1}  # likewise, for the effects whose precision R computes


def expected_seconds(design: Design) -> float:
    """The search, the Hessian and the integration each take evaluations by the square of the hyperparameters."""
    family = design.outcome.family
    rows = [len(level.response.value) for level in design.levels]
    if family.steps:  # a person is at risk in about half of the intervals
        intervals = sum(map(len, family.steps)) // len(family.steps)
        rows[0] *= 1 + (intervals - 1) // 2
    products = [product for level in design.levels for product in level.predictor.all_products]
    copies = {(each.field, product.parameter) for product in products for each in product.elements}
    size = sum(rows) + sum(design.fields[field].size for field, _ in copies)
    is_censored = any(true.sides is not None and true.sides.any() for true in design.true_values)
    has_slopes = any(len(product.elements) > 1 for product in products)
    passes = _REFINING_PASSES if is_censored or has_slopes or family.has_cuts else 1
    scales = {parameter for _, parameter in copies}
    hypers = sum(design.parameters[at].support != "real" or at in scales for at in design.free)
    evaluations = (1 + hypers) ** 2 * (1 + (hypers / 15) ** 2)
    newton_steps = 1 if all(level.family.kernel == "gaussian" for level in design.levels) else 2
    width = 1 + ((len(design.free) - hypers) / 30) ** 2
    in_r = sum(_SECONDS_IN_R.get(field.kind, 0) for field in design.fields)
    return (_SECONDS_FOR_A_ROW * size * newton_steps * width + in_r) * evaluations * passes


def drawback(design: Design, timeout: float | None = None) -> str | None:
    if design.unrolled:
        return "R-INLA would be slow, as it needs an unknown for each course at each time."
    if spatial_fields(design):
        return "R-INLA would be slow, and would approximate the spatial field on a mesh."
    if (seconds := expected_seconds(design)) > _MOST_SECONDS:
        return f"R-INLA would be slow: it was expected to take about {float(f'{seconds:.1g}'):,.0f} s."
    with watched("The choice of an engine", timeout):
        bias = guide(design).bias or {}
    if bias and abs(bias[worst := max(bias, key=lambda name: np.abs(bias[name]))]) > _LARGEST_BIAS:
        return f"R-INLA's approximation was expected to put {worst} off by {abs(bias[worst]):.2f} posterior SDs."
    return None
