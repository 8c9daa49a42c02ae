"""Bayesian regression when a covariate is mismeasured, missing or both."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from inla_me.errors import FitError, InlaMeError, InlaMeWarning, InputError
from inla_me.limits import spare_address_space as _spare_address_space
from inla_me.version import __version__

if TYPE_CHECKING:
    from inla_me.api.distribution import Distribution, distribution
    from inla_me.api.fit import Fit
    from inla_me.api.many import fit_batch, simulate
    from inla_me.api.model import Model
    from inla_me.api.studies import Comparison, Sensitivity, Simulation
    from inla_me.resources import example_path
    from inla_me.setup.doctor import show_versions
    from inla_me.spec.priors import Beta, Fixed, Gamma, LogNormal, Normal
    from inla_me.spec.schema import Covariate

_spare_address_space()

# Loaded on first use, so that importing the package costs next to nothing.
_HOMES = {
    "Beta": "spec.priors",
    "Comparison": "api.studies",
    "Covariate": "spec.schema",
    "Distribution": "api.distribution",
    "Fit": "api.fit",
    "Fixed": "spec.priors",
    "Gamma": "spec.priors",
    "LogNormal": "spec.priors",
    "Model": "api.model",
    "Normal": "spec.priors",
    "Sensitivity": "api.studies",
    "Simulation": "api.studies",
    "distribution": "api.distribution",
    "example_path": "resources",
    "fit_batch": "api.many",
    "show_versions": "setup.doctor",
    "simulate": "api.many",
}

__all__ = [
    "Beta",
    "Comparison",
    "Covariate",
    "Distribution",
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
    "Sensitivity",
    "Simulation",
    "__version__",
    "distribution",
    "example_path",
    "fit_batch",
    "show_versions",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'inla_me' has no attribute {name!r}")
    return getattr(import_module(f"inla_me.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
