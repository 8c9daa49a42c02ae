"""Random effects. Each kind is a function that declares its parameters, and learns how to lay out its field."""

from collections.abc import Callable

from inla_me.design.effects import areas, autoregressive, groups, matern, walks
from inla_me.design.effects.request import Layout, Request
from inla_me.spec.formula import Effect

KINDS: dict[str, Callable[[Request, Effect], Layout]] = {
    "iid": groups.learn,
    "rw1": walks.learn,
    "rw2": walks.learn,
    "ar1": autoregressive.learn,
    "besag": areas.learn,
    "bym2": areas.learn,
    "matern": matern.learn,
}
