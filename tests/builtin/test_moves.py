"""Geweke's test of each Markov move by itself, and of whole sweeps, on models of a few rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from inla_me.engines.builtin import hamiltonian, precisions, ridges
from inla_me.engines.builtin.sampler import Sampler
from inla_me.engines.builtin.spatial.places import at_places
from inla_me.integrate.graph import Graph
from joint_draws import drifts, joint_draws, nothing_known, statistics, with_room_for_data, with_tame_priors
from support import design_of

# Right moves pass it in all but one statistic of 150,000.
LARGEST_DRIFT = 4.5
REPEATS = 6
GAP = np.nan
DATA = pd.DataFrame(
    {
        "y": [0.3, -1.1, 0.8, 1.9, -0.4, 0.1, 1.2, -0.7],
        "sick": [1, 0, 0, 1, 0, 1, 1, 0],
        "w1": [0.9, GAP, 0.2, 1.6, -0.8, GAP, 0.5, -1.3],
        "w2": [0.4, GAP, GAP, 1.1, -0.2, GAP, 1.0, -0.9],
        "gold": [0.7, GAP, GAP, GAP, -0.5, GAP, GAP, GAP],
        "v": [GAP, 0.3, GAP, 1.4, -0.6, 0.8, GAP, -1.0],
        "limited": ["<0.1", "-0.6", "0.2", ">0.3", "-0.8", "1.2", "0.5", "-1.3"],
        "b": [GAP, 0, 1, GAP, 0, 1, GAP, GAP],
        "f": [None, "a", "b", None, "c", "a", None, "b"],
        "f1": [*"abbccaab"],
        "dose": [2.1, GAP, 0.7, 3.5, 0.4, GAP, 1.3, 0.9],
        "grade": [0, GAP, 0, 1, GAP, 0, 2, GAP],
        "g": [*"aabbccdd"],
        "t": [1, 2, 3, 4, 1, 2, 3, 4],
        "east": [0, 1, 0, 1, 2, 0, 1, 0],
        "north": [0, 0, 1, 1, 2, 0, 0, 1],
    }
)
READ = {"observed": ["w1", "w2"], "errors": "classical", "imputation": "1"}
BERKSON = READ | {"errors": ["classical", "berkson"], "berkson_sd": 0.5}
MISSING = {"imputation": "1"}
MISREAD = MISSING | {"observed": "f1", "errors": "misclassification", "validation": "f"}
FIELD = "matern(east, north)"
MAP = {"g": {"a": ["b"], "b": ["c"], "c": ["d"]}}


def case(formula, covariates=None, **keys):
    family = {"y": "gaussian", "sick": "binomial", "t": "poisson"}[formula.split()[0]]
    return partial(me.Model, formula, DATA, family=family, covariates=covariates or {}, **keys)


MODELS = {
    "binary outcome": case("sick ~ x", {"x": READ}),
    "square": case("y ~ x + I(x^2)", {"x": READ}),
    "berkson": case("sick ~ x", {"x": BERKSON}),
    "heavy tails": case("y ~ x", {"x": READ | {"distribution": "t"}}),
    "categories": case("y ~ b + f", {"b": MISSING, "f": MISSING}),
    "bounds": case("sick ~ limited", {"limited": MISSING}),
    "groups": case("sick ~ 1 + (1 | g)"),
    "slopes": case("y ~ x + (1 + x | g)", {"x": READ}),
    "walk": case("sick ~ rw1(t)"),
    "field": case(f"sick ~ {FIELD}"),
    "field of true values": case("sick ~ x", {"x": READ | {"imputation": FIELD}}),
    # Those above are in the default run.
    "product": case("y ~ x * v", {"x": READ, "v": {"imputation": "x"}}),
    "cut-off": case("y ~ I(x > 0.3)", {"x": READ}),
    "mixture": case("y ~ x", {"x": READ | {"distribution": "mixture"}}),
    "subject": case("sick ~ x", {"x": READ | {"subject": "g"}}),
    "shared berkson": case("y ~ x", {"x": BERKSON | {"berkson_group": "g", "validation": "gold"}}),
    "censored reading": case("y ~ x", {"x": READ | {"observed": ["limited", "w2"]}}),
    "not at random": case("y ~ x", {"x": READ | {"missingness": "x"}}),
    "misclassified": case("y ~ f", {"f": MISREAD}),
    "log scale": case("sick ~ dose", {"dose": MISSING | {"scale": "log"}}),
    "clustered": case("y ~ x", {"x": READ | {"imputation": "1 + (1 | g)"}}),
    "crossed": case("sick ~ 1 + (1 | g) + (1 | t)"),
    "uncorrelated slopes": case("y ~ b + (1 + v || g)", {"b": MISSING, "v": MISSING}),
    "slopes of a binary outcome": case("sick ~ x + (1 + x | g)", {"x": READ}),
    "crossed counts": case("t ~ 1 + (1 | g) + (1 | east)"),
    "clustered binary": case("y ~ b", {"b": {"imputation": "1 + (1 | g)"}}),
    "ties": case("y ~ grade", {"grade": MISSING | {"scale": "scores"}}),
    "counts": case("t ~ x + (1 | g)", {"x": READ}),
    "ar1": case("sick ~ ar1(t)"),
    "besag": case("y ~ besag(g)", neighbours=MAP),
    "bym2": case("y ~ bym2(g)", neighbours=MAP),
    "field of a normal outcome": case(f"y ~ x + {FIELD}", {"x": READ}),
    "field under a cut-off": case("y ~ I(x > 0.3)", {"x": READ | {"imputation": FIELD}}),
}
OFTEN_TESTED = list(MODELS)[:11]


def tuned_sampler(name, rng, monkeypatch):
    """It learns from draws of its own, so that the moves are fixed before the test's draws are made."""
    monkeypatch.setattr(ridges, "_SLOW", 0.0)  # every direction counts as a ridge
    monkeypatch.setattr(ridges, "_MOSTLY_UNKNOWN", 0.0)
    monkeypatch.setattr(hamiltonian, "_SWEEPS_BEFORE_PRECISIONS", 0)
    monkeypatch.setattr(precisions, "_SWEEPS_TO_LEARN_FROM", 4)
    monkeypatch.setattr(precisions, "_SELDOM", 1)
    monkeypatch.setattr(Graph, "_is_unknown", property(nothing_known))
    sampler = Sampler(with_room_for_data(with_tame_priors(at_places(design_of(MODELS[name]())))), 8, rng)
    sampler.state = joint_draws(sampler, 100, rng)
    for lesson in range(2):
        for step in sampler._spatial:
            step.learn(sampler.state, rng)
        for block in sampler.blocks:
            block.learn(sampler.state, rng)
        if lesson:
            sampler._ridges.learn()
        for _ in range(6):
            sampler.sweep(adapt=True)
    return sampler


def moving_jointly(block, state, rng, *, adapt):
    density = block.density(state)
    block._precisions._move_jointly(state, density, block._metric(state.values), block._shape, rng, adapt)
    for kept, fresh in zip(density._evaluated(), block.density(state)._evaluated(), strict=True):
        np.testing.assert_allclose(kept, fresh, atol=1e-7, err_msg="the next step starts from this")


def moving_noncentred(block, state, rng, *, adapt):
    block._precisions._move_noncentred(state, block.density(state), rng, adapt)


def moves_of(sampler):
    """By name, functions of a state and a generator. A move that others follow at once could hide behind them."""
    moves = {}
    for at, step in enumerate(sampler._steps):
        name = f"{type(step).__name__} {at}"
        if step is not sampler._ridges or len(step):
            moves[name] = step.update
        if jump := getattr(step, "_jump", None):
            moves[f"{name}, jump"] = lambda state, rng, *, adapt, jump=jump: jump.update(state, rng)
        # An ensemble's moves share its density, and the others have a test for each.
        if type(step) is hamiltonian.HamiltonianBlock and (own := step._precisions):
            moves[f"{name}, centred"] = own.move_centred
            moves[f"{name}, joint"] = partial(moving_jointly, step)
            moves[f"{name}, non-centred"] = partial(moving_noncentred, step)

    def sweep(state, rng, *, adapt):
        sampler.sweep_other(state, rng, adapt=adapt)

    return moves | {"sweep": sweep}


class Ordering(np.random.Generator):
    """One toss sets the order of a ridge's sites for all the chains, and only the two orders together are exact.

    Many chains do not average that out, so such a move is run twice, with every toss the other way round.
    """

    def __init__(self, rng, sign):
        super().__init__(rng.bit_generator)
        self._tosses, self._sign = np.random.default_rng(0), sign

    def choice(self, options, size=None):
        return self._sign * self._tosses.choice(options) if size is None else super().choice(options, size)


def statistics_after(label, move, graph, start, rng):
    state = start.copy()
    for _ in range(REPEATS):
        move(state, rng, adapt=False)
        state.sweeps += label != "sweep"  # so that the ridges take turns
    # Heavy tails can start a chain so far out that rounding shows.
    sizes = 1 + np.abs(np.hstack([*start.fields.values()])).max(axis=1, keepdims=True) / 1e4
    for kept, fresh in zip(state.etas, graph.etas(state.values, state.fields), strict=True):
        np.testing.assert_allclose((kept - fresh) / sizes, 0, atol=1e-7, err_msg=f"{label} leaves stale predictors")
    return statistics(graph, state)


def wrong_moves(name, count, monkeypatch):
    """For each move that changes the joint distribution, the statistic that shows it best."""
    rng, wrong = np.random.default_rng(26), {}
    with np.errstate(all="ignore"):
        sampler = tuned_sampler(name, rng, monkeypatch)
        graph, start = sampler.graph, joint_draws(sampler, count, rng)
        before = statistics(graph, start)
        for label, move in moves_of(sampler).items():
            is_ordered = label.startswith(("Ridges", "sweep")) and len(sampler._ridges.sites) > 1
            signs = (1, -1) if is_ordered else (1,)
            afters = [statistics_after(label, move, graph, start, Ordering(rng, sign)) for sign in signs]
            has_moved = np.any([np.abs(afters[0][each] - before[each]) > 1e-9 for each in before], axis=0)
            assert has_moved.mean() > 0.3, f"{label} moves too few chains to be tested"
            found = drifts(before, afters)
            if beyond := {each: round(float(z), 1) for each, z in found.items() if not abs(z) < LARGEST_DRIFT}:
                wrong[label] = max(beyond.items(), key=lambda pair: abs(pair[1]))
    return wrong


@pytest.mark.parametrize("name", OFTEN_TESTED)
def test_each_move_keeps_the_posterior(name, monkeypatch):
    assert not wrong_moves(name, 2000, monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_each_move_keeps_the_posterior_in_more_chains(name, monkeypatch):
    assert not wrong_moves(name, 5000, monkeypatch)


def test_a_move_that_accepts_too_much_is_found_and_named(monkeypatch):
    is_accepted = ridges.is_accepted
    monkeypatch.setattr(ridges, "is_accepted", lambda log_ratio, rng: is_accepted(log_ratio + 0.5, rng))
    assert "Ridges 4" in wrong_moves("binary outcome", 2000, monkeypatch).keys() <= {"Ridges 4", "sweep"}
