"""The general way: Markov chains, run until they have mixed and their draws are enough."""

import math
from dataclasses import dataclass, field

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.engines.builtin.sampler import Sampler
from inla_me.engines.builtin.spatial.places import at_places, on_meshes
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.abreast import WIDTH
from inla_me.integrate.graph import State, take, unknown_elements
from inla_me.progress import checkpoint
from inla_me.sample.diagnostics import mixing
from inla_me.threads import serial_blas

_FEWEST_EFFECTIVE_DRAWS = 1000
_LARGEST_R_HAT = 1.05
_USUAL_DEMAND = 0.6
_FEW_COVARIATES = 3
# More chains hide Python's overhead, until their arrays outgrow the cache.
_ROWS_TIMES_CHAINS = 160_000
_MOST_CHAINS = 128
_WARMED_UP_SHARE = 4  # one chain in so many is warmed up, and then copied
_EFFECTIVE_DRAWS_OF_A_CHAIN = 30  # at least, or its autocorrelations could not be told
_FEWEST_SWEEPS = 40
# In cells; see `Graph.cells`. Past the first the fewest effective draws will do, and at the second it gives up.
_WORK = (8e9, 4e10)
_SWEEPS = (3000, 12_000)  # which are allowed however dear they are
_MOST_DRAWS_KEPT = 8  # times the effective sample size
_FIELD_CELLS = 4e6
_FIELD_DRAWS = (400, 4000)


@dataclass
class _Record:
    """Every `gap`-th sweep. The gap doubles whenever more than `most` are held."""

    most: int
    gap: int = 1
    kept: list[tuple[Floats, ...]] = field(default_factory=list)

    def add(self, sweep: int, state: State, elements: dict[int, np.ndarray]) -> None:
        if sweep % self.gap == 0:
            fields = (take(state.fields[at], own).astype(np.float32) for at, own in elements.items())
            self.kept.append((state.values.copy(), *fields))
        if len(self.kept) > self.most:
            self.gap, self.kept = 2 * self.gap, self.kept[::2]

    def settled(self) -> list[Floats]:
        """Less the first tenth, in case warming up was too short. Each has shape (sweeps, chains, size)."""
        return [np.array(each) for each in zip(*self.kept[len(self.kept) // 10 :], strict=True)]


def _demands(design: Design) -> Floats:
    """The share of the effective sample size that each parameter must reach."""
    shares = {"beta": 1.0, "alpha": 0.25, "mixture_gap": 0.05, "mixture_odds": 0.05, "mixture_spread": 0.05}
    demands = np.array([shares.get(parameter.kind, _USUAL_DEMAND) for parameter in design.parameters])
    if len(design.true_values) > _FEW_COVARIATES:
        # With many imputation models, their variances are of no more interest than their coefficients.
        for level in (level for level in design.levels if level.kind in ("imputation", "auxiliary")):
            fields = {each.field for product in level.predictor.all_products for each in product.elements}
            own = [*level.parameters, *(at for field in fields for at in design.fields[field].parameters)]
            demands[own] = np.minimum(demands[own], shares["alpha"])
    return demands


def fit(design: Design, seed: int, size: int = DRAWS) -> Posterior:
    """`size` is the effective sample size to reach."""
    rng = np.random.default_rng(seed)
    with serial_blas(), np.errstate(all="ignore"):
        try:
            design = at_places(design)
            return on_meshes(design, _run(design, rng, size), rng)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The built-in engine broke down ({error}). The data may not identify this model: "
                "simplify it, or give informative priors."
            ) from None


def _chain_counts(design: Design, size: int) -> tuple[int, int]:
    """How many chains are warmed up, and how many copies there then are of each."""
    most = min(_ROWS_TIMES_CHAINS // design.row_count, size // _EFFECTIVE_DRAWS_OF_A_CHAIN, _MOST_CHAINS)
    warm = WIDTH * max(most // (WIDTH * _WARMED_UP_SHARE), 1)
    return warm, max(most // warm, 1)


def _run(design: Design, rng: np.random.Generator, size: int) -> Posterior:
    warm, copies = _chain_counts(design, size)
    chains, sampler = warm * copies, Sampler(design, warm, rng)
    elements, all_demands = unknown_elements(design), _demands(design)
    warm_up, demands = sampler.warm_up(all_demands), all_demands[design.free]
    sampler.multiply(copies)
    wanted = int(np.clip(_FIELD_CELLS // max(1, sum(map(len, elements.values()))), *_FIELD_DRAWS))
    parameters = _Record(_MOST_DRAWS_KEPT * max(size, DRAWS) // chains)
    joint = _Record(math.ceil(2.3 * wanted / chains))
    work = chains * sampler.graph.cells + 30_000 * len(sampler.graph.factors)
    easy, most = (max(sweeps, cells / work * size / DRAWS) for sweeps, cells in zip(_SWEEPS, _WORK, strict=True))
    done, goal, floor = 0, max(_FEWEST_SWEEPS, math.ceil(1.12 * size / chains)), min(size, _FEWEST_EFFECTIVE_DRAWS)
    first = goal
    while True:
        for sweep in range(done, goal):
            checkpoint("sampling", sweep / goal)
            sampler.sweep()
            parameters.add(sweep, sampler.state, {})
            joint.add(sweep, sampler.state, elements)
        done, (draws,) = goal, parameters.settled()
        judged = mixing(draws[:, :, design.free], groups=WIDTH)
        sizes = np.minimum(judged.bulk_size, judged.tail_size)
        shortfall = float(np.max(size * demands / np.maximum(sizes, 1)))
        if done * shortfall > easy:
            shortfall = max(easy / done, shortfall * floor / size / _USUAL_DEMAND)
        if (shortfall <= 1 and judged.r_hat.max() <= _LARGEST_R_HAT) or done >= most:
            break
        if done == first or shortfall > 1.5:
            needs = np.zeros(len(design.parameters))
            needs[design.free] = demands / np.maximum(sizes, 1)
            sampler.pace(needs / needs.max())
        goal = int(min(done * np.clip(1.04 * shortfall, 1.1, 3), most + 1))
    worst, names = int(np.argmin(sizes / demands)), [design.parameters[at].name for at in design.free]
    problems = {
        f"R-hat is {judged.r_hat.max():.2f} for {names[judged.r_hat.argmax()]}": judged.r_hat.max() > _LARGEST_R_HAT,
        f"the effective sample size is {sizes[worst]:.0f} for {names[worst]}": sizes[worst] < floor * demands[worst],
    }
    diagnostics: dict[str, float | int | str] = {
        "method": "Markov chains over the parameters and the unknowns",
        "effective_sample_size": float(sizes[demands == demands.max()].min()),
        "smallest_effective_sample_size": float(sizes.min()),
        "r_hat": float(judged.r_hat.max()),
        "chains": chains,
        "sweeps": warm_up + done,
    }
    failed = [text for text, has_failed in problems.items() if has_failed]
    return _posterior(design, draws, joint.settled(), max(size, DRAWS), wanted, diagnostics, failed, rng)


def _posterior(
    design: Design,
    draws: Floats,
    joint: list[Floats],
    count: int,
    field_count: int,
    diagnostics: dict[str, float | int | str],
    problems: list[str],
    rng: np.random.Generator,
) -> Posterior:
    draws, *joint = (each.reshape(each.shape[0] * each.shape[1], -1) for each in (draws, *joint))
    in_user_units, weights = np.ascontiguousarray(design.to_user_units(draws).T), np.full(len(draws), 1 / len(draws))
    first, *fields = (each[order] for order in [rng.permutation(len(joint[0]))[:field_count]] for each in joint)
    warning = (
        f"The built-in engine did not converge: {'; '.join(problems)}. Do not rely on this fit. The data may barely "
        "identify the model, or leave the sign of a coefficient open: simplify it, or give informative priors."
    )
    return Posterior(
        engine="builtin",
        marginals={design.parameters[at].name: marginal_from_draws(in_user_units[at], weights) for at in design.free},
        draws=np.vstack([first, draws[np.resize(rng.permutation(len(draws)), count - len(first))]]),
        log_marginal_likelihood=math.nan,
        diagnostics=diagnostics,
        warnings=(warning,) if problems else (),
        field_draws=dict(enumerate(fields)),
    )
