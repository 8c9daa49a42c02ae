"""The general way: Markov chains, run until they have mixed and their draws are enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import methodcaller

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.effects.matern import spatial_fields
from inla_me.design.types import Design
from inla_me.engines.builtin.sampler import Sampler
from inla_me.engines.builtin.spatial.places import at_places, on_meshes
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.abreast import WIDTH
from inla_me.integrate.graph import State, take, unknown_elements
from inla_me.progress import checkpoint
from inla_me.sample.diagnostics import mixing
from inla_me.sample.sample import Diagnostics, failed
from inla_me.threads import map_in_threads, serial_blas

_FEWEST_EFFECTIVE_DRAWS = 1000
_LARGEST_R_HAT = 1.05
_USUAL_DEMAND = 0.6
_FEW_COVARIATES = 3
# More chains hide Python's overhead, until their arrays outgrow the cache.
_ROWS_TIMES_CHAINS = 400_000
_MOST_CHAINS = 128
_ROWS_THAT_WARM_UP_FREELY = 1000  # with no more, twice as many chains take hardly longer
_EFFECTIVE_DRAWS_OF_A_CHAIN = 30  # at least, or its autocorrelations could not be told
_FEWEST_SWEEPS = 48
_USUAL_DRAWS = 1.4  # for each effective one
_SLOW = 8.0  # how many times as long the first stretch must become, for a ridge to be suspected
_WORTH_ASKING = 1.5  # the same, for the caller to be asked whether that stretch will do
_NEED_OF_LONG_RESTS = 3.0  # the same, from which steps may rest so long that all parameters must be judged again
_FULLY_JUDGED = 2.5  # whenever the run has become so many times as long
# In cells; see `Graph.cells`. Past the first the fewest effective draws will do, and at the second it gives up.
_WORK = (8e9, 4e10)
_CELLS_OF_A_CALL = 30_000  # what Python's overhead adds for each factor
_CELLS_WORTH_THREADS = 3e6  # in a sweep of all the chains. With fewer, loops are too short to outlast Python's lock
_CELLS_BETWEEN_CHECKS = 2e8  # of the clock and of Ctrl-C, where teams run in threads
_SWEEPS = (3000, 12_000)  # which are allowed however dear they are
_ROWS_OF_A_SWEEP, _CHAINS_OF_A_SWEEP = 40_000, (4, 48)  # over the chains that such a sweep is reckoned for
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

    def settled(self) -> list[tuple[Floats, ...]]:
        """Less the first tenth, in case warming up was too short."""
        return self.kept[len(self.kept) // 10 :]


class _Team:
    """Chains that move together, in one thread. Each team has its own generator, so threads change no number."""

    def __init__(self, state: State, rng: np.random.Generator, parameters: _Record, joint: _Record) -> None:
        self.state, self._rng, self.parameters, self.joint = state, rng, parameters, joint

    def advance(self, sampler: Sampler, sweeps: range, elements: dict[int, np.ndarray]) -> None:
        for sweep in sweeps:
            sampler.sweep_other(self.state, self._rng)
            self.parameters.add(sweep, self.state, {})
            self.joint.add(sweep, self.state, elements)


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


def fit(
    design: Design, seed: int, size: int = DRAWS, is_enough: Callable[[Posterior], bool] | None = None
) -> Posterior:
    """`size` is the effective sample size to reach. Slow chains stop early if their first stretch `is_enough`."""
    rng = np.random.default_rng(seed)
    with serial_blas(), np.errstate(all="ignore"):
        try:
            design = at_places(design)
            return on_meshes(design, _run(design, rng, size, is_enough), rng)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The built-in engine broke down ({error}). The data may not identify this model: "
                "simplify it, or give informative priors."
            ) from None


def _teams_and_copies(sampler: Sampler, size: int) -> tuple[int, int]:
    """How many teams there are, and how many copies of the warm chains each has."""
    design, warm = sampler.graph.design, len(sampler.state.values)
    chains = min(_ROWS_TIMES_CHAINS // design.row_count, size // _EFFECTIVE_DRAWS_OF_A_CHAIN, _MOST_CHAINS)
    is_large = max(chains, warm) * sampler.graph.cells > _CELLS_WORTH_THREADS
    teams = 2 if is_large and not spatial_fields(design) else 1
    return teams, max(chains // (teams * warm), 1)


class _Run:
    """The draws of warm chains, and what is known of their quality."""

    def __init__(self, design: Design, sampler: Sampler, size: int, rng: np.random.Generator) -> None:
        teams, copies = _teams_and_copies(sampler, size)
        members = np.tile(np.arange(len(sampler.state.values)), copies)
        self._design, self._sampler, self._size = design, sampler, size
        self._chains, self._elements = teams * len(members), unknown_elements(design)
        self._demands = _demands(design)[design.free]
        self._field_draws = int(np.clip(_FIELD_CELLS // max(1, sum(map(len, self._elements.values()))), *_FIELD_DRAWS))
        kept = _MOST_DRAWS_KEPT * max(size, DRAWS) // self._chains, math.ceil(2.3 * self._field_draws / self._chains)
        # Copies of a warm chain part ways within a few sweeps, and need no warming up of their own.
        self._teams = [_Team(sampler.state.of_chains(members), each, *map(_Record, kept)) for each in rng.spawn(teams)]
        self._sizes, self._r_hats = np.zeros((2, len(design.free)))
        self._done = self._last_fully_judged = 0
        self._advance(max(_FEWEST_SWEEPS, math.ceil(_USUAL_DRAWS * size / self._chains)))
        self._judge()

    def _advance(self, goal: int) -> None:
        at_once = int(np.clip(_CELLS_BETWEEN_CHECKS / (self._chains * self._sampler.graph.cells), 1, _FEWEST_SWEEPS))
        for first in range(self._done, goal, at_once):
            checkpoint("sampling", first / goal)
            sweeps = range(first, min(first + at_once, goal))
            map_in_threads(methodcaller("advance", self._sampler, sweeps, self._elements), self._teams)
        self._done = goal

    def _draws(self) -> Floats:
        """Of the parameters, shape (sweeps, chains, parameters)."""
        return np.concatenate([[values for (values,) in team.parameters.settled()] for team in self._teams], axis=1)

    def _joint_draws(self, rng: np.random.Generator) -> list[Floats]:
        """Of the parameters, then of each field. They are picked one by one, as a copy of all would double memory."""
        held = [(kept, at) for team in self._teams for kept in team.joint.settled() for at in range(len(kept[0]))]
        chosen = [held[at] for at in rng.permutation(len(held))[: self._field_draws]]
        return [np.array([kept[part][at] for kept, at in chosen]) for part in range(1 + len(self._elements))]

    def _judge(self) -> None:
        """Judging many parameters takes as long as many sweeps. So one that has passed keeps its figures a while."""
        is_open = (self._needs > 1) | (self._r_hats > _LARGEST_R_HAT)
        if self._done > _FULLY_JUDGED * self._last_fully_judged:
            is_open[:], self._last_fully_judged = True, self._done
        judged = mixing(self._draws()[:, :, self._design.free[is_open]], groups=WIDTH)
        self._sizes[is_open], self._r_hats[is_open] = np.minimum(judged.bulk_size, judged.tail_size), judged.r_hat

    @property
    def _needs(self) -> Floats:
        """How many times as long the run must become, for each free parameter."""
        return self._size * self._demands / np.maximum(self._sizes, 1)

    @property
    def shortfall(self) -> float:
        return float(self._needs.max())

    def finish(self) -> None:
        graph, floor = self._sampler.graph, min(self._size, _FEWEST_EFFECTIVE_DRAWS)
        affordable = self._size / DRAWS / (self._chains * graph.cells + _CELLS_OF_A_CALL * len(graph.factors))
        share = np.clip(_ROWS_OF_A_SWEEP // self._design.row_count, *_CHAINS_OF_A_SWEEP) / self._chains
        easy, most = (max(sweeps * share, cells * affordable) for sweeps, cells in zip(_SWEEPS, _WORK, strict=True))
        while True:
            shortfall = self.shortfall
            if self._done * shortfall > easy:
                shortfall = max(easy / self._done, shortfall * floor / self._size / _USUAL_DEMAND)
            if (shortfall <= 1 and self._r_hats.max() <= _LARGEST_R_HAT) or self._done >= most:
                return
            needs = np.zeros(len(self._design.parameters))
            needs[self._design.free] = np.maximum(self._needs, 1.1 * (self._r_hats > _LARGEST_R_HAT))
            self._sampler.pace(needs)
            # The steps that matter now move more often, and the worst of many noisy sizes overstates the need.
            self._advance(int(min(self._done * np.clip(shortfall**0.75, 1.1, 3), most + 1)))
            if np.max(needs) > _NEED_OF_LONG_RESTS:
                self._last_fully_judged = 0
            self._judge()

    def _problems(self) -> tuple[str, ...]:
        names = [self._design.parameters[at].name for at in self._design.free]
        r_hat, worst, floor = self._r_hats.max(), self._needs.argmax(), min(self._size, _FEWEST_EFFECTIVE_DRAWS)
        size = self._sizes[worst]
        return failed(
            {
                f"R-hat is {r_hat:.2f} for {names[self._r_hats.argmax()]}": r_hat <= _LARGEST_R_HAT,
                f"the effective sample size is {size:.0f} for {names[worst]}": size >= floor * self._demands[worst],
            }
        )

    def posterior(self, rng: np.random.Generator) -> Posterior:
        design, count = self._design, max(self._size, DRAWS)
        draws = self._draws().reshape(-1, len(design.parameters))
        in_user_units = np.ascontiguousarray(design.to_user_units(draws).T)
        weights, (first, *fields) = np.full(len(draws), 1 / len(draws)), self._joint_draws(rng)
        diagnostics: Diagnostics = {
            "method": "Markov chains over the parameters and the unknowns",
            "effective_sample_size": float(self._sizes[self._demands == self._demands.max()].min()),
            "smallest_effective_sample_size": float(self._sizes.min()),
            "r_hat": float(self._r_hats.max()),
            "chains": self._chains,
            "sweeps": self._teams[0].state.sweeps,
        }
        problems = "; ".join(self._problems())
        warning = (
            f"The built-in engine did not converge: {problems}. Do not rely on this fit. The data may barely "
            "identify the model, or leave the sign of a coefficient open: simplify it, or give informative priors."
        )
        return Posterior(
            engine="builtin",
            marginals={
                design.parameters[at].name: marginal_from_draws(in_user_units[at], weights) for at in design.free
            },
            draws=np.vstack([first, draws[np.resize(rng.permutation(len(draws)), count - len(first))]]),
            log_marginal_likelihood=math.nan,
            diagnostics=diagnostics,
            warnings=(warning,) if problems else (),
            field_draws=dict(enumerate(fields)),
        )


def _run(
    design: Design, rng: np.random.Generator, size: int, is_enough: Callable[[Posterior], bool] | None
) -> Posterior:
    warm, demands = 2 * WIDTH if design.row_count <= _ROWS_THAT_WARM_UP_FREELY else WIDTH, _demands(design)
    sampler = Sampler(design, warm, rng)
    sampler.warm_up(demands)
    run = _Run(design, sampler, size, rng)
    if is_enough and run.shortfall > _WORTH_ASKING:
        rough, own_rng = run.posterior(np.random.default_rng(0)), np.random.default_rng(0)
        if is_enough(on_meshes(design, rough, own_rng)):
            return rough
    if run.shortfall > _SLOW and sampler.may_have_missed_a_ridge:
        sampler.warm_up_further(demands)
        run = _Run(design, sampler, size, rng)
    run.finish()
    return run.posterior(rng)
