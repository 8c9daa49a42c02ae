"""Naming parameters and giving each its prior."""

from collections.abc import Mapping

import numpy as np

from inla_me.design.types import Parameter
from inla_me.distributions import SHORT_NAMES
from inla_me.errors import InputError, suggest
from inla_me.spec.priors import PRIORS, Fixed, Prior, Support, from_free
from inla_me.tables.cells import clean

KINDS = (
    *("beta", "alpha", "gamma", "baseline", "bias_intercept", "bias_slope", "shape", "size", "rho", "phi"),
    *("bias_effect", "reading_effect", "rho_imputation", "tau_personal"),
    *("cut", "df_outcome", "precision", "zero_probability", "rho_outcome"),
    *("sensitivity", "specificity", "tau_outcome", "tau_classical", "tau_berkson", "tau_imputation"),
    *("tau_group", "tau_rw1", "tau_rw2", "tau_ar1", "tau_besag", "tau_bym2", "tau_slope", "rho_group"),
    *(
        "rho_classical",
        "accuracy",
        "confusion",
        "tau_smooth",
        "tau_matern",
        "range",
        "df",
        "mixture_gap",
        "mixture_odds",
        "mixture_spread",
    ),
)


def canonical(name: str) -> str:
    """Spaces and backticks do not matter in a prior's key."""
    return "".join(clean(name).replace("`", "").split())


def prior_keys(name: str) -> list[str]:
    """The keys that reach a parameter, the most specific first."""
    kind, _, inside = SHORT_NAMES.get(name, name).partition("[")
    of_covariate = [f"{kind}[{inside.partition(', ')[0]}]"] if kind in ("alpha", "gamma") else []
    of_all_groups = [f"{name.rpartition(' | ')[0]}]"] if " | " in name else []
    return [canonical(key) for key in (name, *of_all_groups, *of_covariate, kind)]


class Registry:
    """The parameters in the order declared."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.parameters = list[Parameter]()
        self._positions: dict[str, int] = {}
        self._priors = priors
        self._keys: dict[str, str] = {}
        for key in priors:
            if (twin := self._keys.setdefault(canonical(key), key)) != key:
                raise InputError(f"The priors {twin!r} and {key!r} are for the same parameter. Keep one.")

    def given(self, name: str) -> Prior | None:
        """The user's prior for a parameter."""
        return next((self._priors[self._keys[key]] for key in prior_keys(name) if key in self._keys), None)

    def declare(self, name: str, support: Support, default: Prior, *, scale: float = 1.0, start: float) -> int:
        """`default` and `start` are in the design's units."""
        if name in self._positions:
            raise InputError(f"Two terms of the model would both be called {name}. Rename one of their columns.")
        if not 1e-100 < scale < 1e100:
            raise InputError(f"The units of {name} are too extreme to compute with. Rescale its columns.")
        given = self.given(name)
        if given is not None:
            _check_suits(name, support, given)
        if isinstance(given, Fixed):
            start = given.number / scale
        prior = given or default.divided_by(1 / scale)
        self._positions[name] = len(self.parameters)
        self.parameters.append(Parameter(name, support, prior, scale, float(start), given is None))
        return self._positions[name]

    def hidden(self, name: str, start: float) -> int:
        """A place for a parameter that is derived from others."""
        self._positions[name] = len(self.parameters)
        self.parameters.append(Parameter(name, "real", Fixed(value=float(start)), 1.0, float(start), True))
        return self._positions[name]

    def check_keys(self) -> list[str]:
        """Refuse a prior for no parameter. One for a whole kind that this model lacks earns a warning."""
        names = [parameter.name for parameter in self.parameters]
        reached = {key for name in names for key in prior_keys(name)}
        unused = [key for key in self._priors if canonical(key) not in reached]
        for key in unused:
            if key not in KINDS:
                kinds = dict.fromkeys(parameter.kind for parameter in self.parameters)
                raise InputError(f"The prior {key!r} matches no parameter. {suggest(key, [*names, *kinds])}")
        return [f"The prior {key!r} is not used: this model has no parameter of that kind." for key in unused]


def _check_suits(name: str, support: Support, prior: Prior) -> None:
    if support not in prior.supports:
        allowed = " or ".join(dist for dist, kind in PRIORS.items() if support in kind.supports)
        raise InputError(f"{name} cannot take a {prior.dist} prior. Use {allowed}.")
    if not isinstance(prior, Fixed):
        return
    is_precision = SHORT_NAMES.get(name, name).startswith("tau_")
    if is_precision != (prior.sd is not None):
        key = "sd" if is_precision else "value"
        raise InputError(f"To fix {name}, give its {key}: {{dist: fixed, {key}: ...}}.")
    low, high = map(float, from_free(np.array([-np.inf, np.inf]), support))
    is_perfect_test = name.startswith(("sensitivity", "specificity", "accuracy")) and prior.number == 1
    if not low < prior.number < high and not is_perfect_test:
        raise InputError(f"{name} cannot be fixed at {prior.number:g}. It lies between {low:g} and {high:g}.")
