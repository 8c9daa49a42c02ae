"""The general way: Metropolis-within-Gibbs chains over the parameters and every unknown, many advanced together.

This is data augmentation (Tanner and Wong, 1987).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.engines.builtin.blocks import Block, make_blocks
from inla_me.engines.builtin.ridges import Ridges
from inla_me.engines.builtin.spatial.places import at_places, on_meshes
from inla_me.engines.builtin.spatial.step import FieldStep, make_field_steps
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.graph import Graph, State, unknown_elements
from inla_me.integrate.sites import Site, make_sites
from inla_me.progress import checkpoint
from inla_me.sample.diagnostics import mixing
from inla_me.threads import serial_blas

_FEWEST_EFFECTIVE_DRAWS = 1000
_LARGEST_R_HAT = 1.05
_USUAL_DEMAND = 0.6
_FEW_COVARIATES = 3
# More chains hide Python's overhead, until their arrays outgrow the cache.
_ROWS_TIMES_CHAINS = 40_000
_CHAINS = (4, 48)
_MOST_WARMED_UP = 12
_EFFECTIVE_DRAWS_OF_A_CHAIN = 60  # at least, or R-hat could not settle
_STEPS_WORTH_PACING = 10
_LONGEST_PERIOD = 3
_LESSONS = (0, 2, 5, 10, 20, 35, 55, 80)  # the sweeps at which the blocks learn their shape
_SPATIAL_LESSONS = (0, 5, 18, 55)  # which are dearer
_WARM_UP = 100
_WARM_UP_ON_RIDGES = (160, 260, 400)
# In cells; see `Graph.cells`. Past the first the fewest effective draws will do, and at the second it gives up.
_WORK = (8e9, 4e10)
_SWEEPS = (3000, 12_000)  # which are allowed however dear they are
_MOST_SWEEPS_KEPT = 4000
_FIELD_CELLS = 4e6
_FIELD_DRAWS = (400, 4000)


class Sampler:
    def __init__(self, design: Design, chains: int, rng: np.random.Generator) -> None:
        self.graph, self._rng = Graph(design), rng
        self._sites, self.blocks = make_sites(self.graph), make_blocks(self.graph)
        self._ridges = Ridges(self.graph, self._sites)
        self._spatial = make_field_steps(self.graph)
        self._steps: list[FieldStep | Site | Block | Ridges] = [
            *self._spatial,
            *self._sites,
            *self.blocks,
            self._ridges,
        ]
        self._periods = [1] * len(self._steps)
        self.state = self.graph.state(_starts(design, chains), {})

    def sweep(self, *, adapt: bool = False) -> None:
        self.state.sweeps += 1
        for step, period in zip(self._steps, self._periods, strict=True):
            if self.state.sweeps % period == 0:
                checkpoint()
                step.update(self.state, self._rng, adapt=adapt)

    def multiply(self, times: int) -> None:
        """Copies of a warm chain part ways within a few sweeps, and need no warming up of their own."""
        self.state = self.state.repeated(times)

    def pace(self, needs: Floats) -> None:
        """With many covariates, a step whose parameters have draws to spare is taken less often.

        `needs` has each parameter's need for more sweeps, as a share of the largest.
        """
        if len(self._steps) >= _STEPS_WORTH_PACING:
            most = (needs[step.parameters].max(initial=1e-3) for step in self._steps)
            self._periods = [int(np.clip(1 / need, 1, _LONGEST_PERIOD)) for need in most]

    def warm_up(self) -> int:
        """Returns the sweeps that it took. Ridges take longer to learn, as they must be explored first."""
        done = 0
        for end in (_WARM_UP, *_WARM_UP_ON_RIDGES):
            for sweep in range(done, end):
                checkpoint("warming up", sweep / end)
                for step in self._spatial if sweep in (*_SPATIAL_LESSONS, done) else ():
                    step.learn(self.state, self._rng)
                for block in self.blocks if sweep in (*_LESSONS, done) else ():
                    block.learn(self.state, memory=0.5 * (sweep > 20))
                # A field that has settled is drawn nearly afresh by each step, and needs fewer than the others.
                is_settled = _SPATIAL_LESSONS[-2] <= sweep < end - 1
                self._periods[: len(self._spatial)] = [_LONGEST_PERIOD if is_settled else 1] * len(self._spatial)
                self.sweep(adapt=True)
            done = end
            if end < _WARM_UP_ON_RIDGES[-1]:
                self._ridges.learn()
            if not len(self._ridges):
                break
        return done


def _starts(design: Design, chains: int) -> Floats:
    """Whether high or low values go missing may be open, so the chains try both."""
    values = np.tile([parameter.start for parameter in design.parameters], (chains, 1))
    for level in (level for level in design.levels if level.kind == "missingness"):
        own = design.true_by_name[str(level.covariate)].parts[0].field
        for term in level.predictor.terms:
            if term.field == own and term.parameter is not None and not design.parameters[term.parameter].is_fixed:
                centre = design.fields[own].centre * term.weight.mean()
                values[:, term.parameter] += (signs := (-1.0) ** np.arange(chains))
                for at, column in zip(level.predictor.parameters[:1], level.predictor.columns.T, strict=False):
                    values[:, at] -= signs * centre * (not design.parameters[at].is_fixed) * np.all(column == 1)
    return values


@dataclass
class _Record:
    """Every `gap`-th sweep. The gap doubles whenever more than `most` are held."""

    most: int
    gap: int = 1
    kept: list[tuple[Floats, ...]] = field(default_factory=list)

    def add(self, sweep: int, state: State, elements: dict[int, np.ndarray]) -> None:
        if sweep % self.gap == 0:
            fields = (state.fields[at].take(open, axis=1).astype(np.float32) for at, open in elements.items())
            self.kept.append((state.values.copy(), *fields))
        if len(self.kept) > self.most:
            self.gap, self.kept = 2 * self.gap, self.kept[::2]

    def settled(self) -> list[Floats]:
        """Less the first tenth, in case warming up was too short. Each has shape (sweeps, chains, size)."""
        return [np.array(each) for each in zip(*self.kept[len(self.kept) // 10 :], strict=True)]


def _demands(design: Design) -> Floats:
    """The share of the effective sample size that each free parameter must reach."""
    shares = {"beta": 1.0, "alpha": 0.25, "mixture_gap": 0.05, "mixture_odds": 0.05, "mixture_spread": 0.05}
    shares |= {"tau_imputation": shares["alpha"]} if len(design.true_values) > _FEW_COVARIATES else {}
    return np.array([shares.get(design.parameters[at].kind, _USUAL_DEMAND) for at in design.free])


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


def _run(design: Design, rng: np.random.Generator, size: int) -> Posterior:
    chains = int(np.clip(min(_ROWS_TIMES_CHAINS // design.row_count, size // _EFFECTIVE_DRAWS_OF_A_CHAIN), *_CHAINS))
    copies = math.ceil(chains / _MOST_WARMED_UP)
    chains -= chains % copies
    sampler, elements, demands = Sampler(design, chains // copies, rng), unknown_elements(design), _demands(design)
    warm_up = sampler.warm_up()
    sampler.multiply(copies)
    wanted = int(np.clip(_FIELD_CELLS // max(1, sum(map(len, elements.values()))), *_FIELD_DRAWS))
    parameters, joint = _Record(_MOST_SWEEPS_KEPT), _Record(math.ceil(2.3 * wanted / chains))
    work = chains * sampler.graph.cells + 30_000 * len(sampler.graph.factors)
    easy, most = (max(sweeps, cells / work * size / DRAWS) for sweeps, cells in zip(_SWEEPS, _WORK, strict=True))
    done, goal, floor = 0, max(100, size // chains), min(size, _FEWEST_EFFECTIVE_DRAWS)
    first = goal
    while True:
        for sweep in range(done, goal):
            checkpoint("sampling", sweep / goal)
            sampler.sweep()
            parameters.add(sweep, sampler.state, {})
            joint.add(sweep, sampler.state, elements)
        done, (draws,) = goal, parameters.settled()
        judged = mixing(draws[:, :, design.free])
        sizes = np.minimum(judged.bulk_size, judged.tail_size)
        shortfall = float(np.max(size * demands / np.maximum(sizes, 1)))
        if done * shortfall > easy:
            shortfall = max(easy / done, shortfall * floor / size / _USUAL_DEMAND)
        if (shortfall <= 1 and judged.r_hat.max() <= _LARGEST_R_HAT) or done >= most:
            break
        if done == first:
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
