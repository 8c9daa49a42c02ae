"""Bayesian regression when a covariate is mismeasured, missing or both."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from inla_me.errors import FitError, InlaMeError, InlaMeWarning, InputError
from inla_me.version import __version__

if TYPE_CHECKING:
    from inla_me.model import Model
    from inla_me.results.fit import Fit
    from inla_me.spec.priors import Beta, Fixed, Gamma, LogNormal, Normal
    from inla_me.spec.schema import Covariate

# Loaded on first use, so that importing the package costs next to nothing.
_HOMES = {
    "Beta": "spec.priors",
    "Covariate": "spec.schema",
    "Fit": "results.fit",
    "Fixed": "spec.priors",
    "Gamma": "spec.priors",
    "LogNormal": "spec.priors",
    "Model": "model",
    "Normal": "spec.priors",
}

__all__ = [
    "Beta",
    "Covariate",
    "Fit",
    "FitError",
    "Fixed",
    "Gamma",
    "InlaMeError",
    "InlaMeWarning",
    "InputError",
    "LogNormal",
    "Model",
    "Normal",
    "__version__",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'inla_me' has no attribute {name!r}")
    return getattr(import_module(f"inla_me.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
