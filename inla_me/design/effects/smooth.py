"""The curved part of `s(x)`: a spline whose coefficients are a random effect, which penalises its curvature."""

from dataclasses import replace

import numpy as np

from inla_me.design.effects.groups import independent_field
from inla_me.design.effects.request import Request
from inla_me.design.terms.columns import variable_columns
from inla_me.design.types import Element, Product
from inla_me.spec.expression import Expression


def add(request: Request, variable: Expression) -> list[Product]:
    draft, (inside, _) = request.draft, variable.arguments("x", "k", optional=1)
    assert inside is not None
    name, columns = "smooth" + request.subscript(inside.label), variable_columns(draft, variable)
    labels = tuple(str(number) for number in range(1, len(columns) + 1))
    # A curve can carry all of an effect, so its prior is wider than a group's.
    precision = replace(request, variance=4 * request.variance).precision(name)
    field = draft.add_field(replace(independent_field(name, labels, request.scale, (precision,)), kind="smooth"))
    return [
        replace(product, label=variable.label, elements=(Element(field, np.full(len(draft.table), at)),))
        for at, column in enumerate(columns)
        for product in column.products(draft)
    ]
