"""The curved part of `s(x)`: a spline whose coefficients are a random effect, which penalises its curvature."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.design.draft import Draft
from inla_me.design.effects.groups import independent_field
from inla_me.design.effects.request import Request
from inla_me.design.terms.columns import variable_columns
from inla_me.design.types import Element, Field, Product
from inla_me.spec.expression import Expression


@dataclass(frozen=True)
class _Curve:
    variable: Expression
    field: Field

    def terms(self, draft: Draft) -> list[Product]:
        field = draft.add_field(self.field)
        return [
            replace(product, label=self.variable.label, elements=(Element(field, np.full(len(draft.table), at)),))
            for at, column in enumerate(variable_columns(draft, self.variable))
            for product in column.products(draft)
        ]


def learn(request: Request, variable: Expression) -> _Curve:
    inside, _ = variable.arguments("x", "k", optional=1)
    assert inside is not None
    name, count = "smooth" + request.subscript(inside.label), len(variable_columns(request.fit, variable))
    labels = tuple(str(number) for number in range(1, count + 1))
    # A curve can carry all of an effect, so its prior is wider than a group's.
    precision = replace(request, variance=4 * request.variance).precision(name)
    return _Curve(variable, replace(independent_field(name, labels, request.scale, (precision,)), kind="smooth"))
