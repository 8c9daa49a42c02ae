"""Outcome families with no kernel. Each says what the data suggest for its parameters."""

from dataclasses import dataclass

from inla_me.arrays import Floats
from inla_me.distributions.base import Family, OwnParameter, Response
from inla_me.spec.priors import LogNormal, Prior

_DISPERSION_SDLOG = 2.0


Guess = tuple[Prior, float]  # a default prior and a start


def dispersion(estimate: float) -> Guess:
    return LogNormal(0, _DISPERSION_SDLOG).divided_by(1 / estimate), estimate


@dataclass(frozen=True)
class ScaledFamily(Family):
    # A family that is asked for by R-INLA's name for it has R-INLA's names for its parameters.
    has_inla_names: bool = False

    @property
    def label(self) -> str:
        return self.inla_name if self.has_inla_names else self.name

    @property
    def kernel(self) -> None:
        return None

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        """For each of `own`, from the observed rows and their rough linear predictor."""
        raise NotImplementedError

    def parameters_for(self, response: Response, eta: Floats) -> tuple[OwnParameter, ...]:
        return tuple(
            OwnParameter(each.inla_label if self.has_inla_names else each.name, each.support, *guess, each.power)
            for each, guess in zip(self.own, self.guesses(response, eta), strict=True)
        )
