"""The compiled loops' own arithmetic and bookkeeping. tests/builtin/test_likelihood.py has the kernels."""

import runpy

import numpy as np
import pytest
from scipy import special

from inla_me.integrate import kernels, lanes, machine_code

LOOP = lanes.Loop(lambda _, x, y: [lanes.exp(x), lanes.log(y), x - y], inputs=2)


def test_exp_and_log_are_accurate_over_their_range():
    x, y = np.linspace(-700, 700, 100_001), np.geomspace(1e-300, 1e300, 100_001)
    found = LOOP([x, y])
    np.testing.assert_allclose(found[0], np.exp(x), rtol=2e-11)
    np.testing.assert_allclose(found[1], np.log(y), rtol=1e-12, atol=1e-11)
    assert np.isnan(LOOP([np.array([np.nan]), 1.0])[0, 0])


@pytest.mark.parametrize("shape", [(1, 1), (3, 31), (2, 5, 33), (700, 17), (2, 9001), (0, 4), (4, 0)])
def test_any_shape_is_broadcast_and_filled(shape):
    rng = np.random.default_rng(1)
    x, y = rng.random((*shape[:-1], 1)), rng.random(2 * shape[-1])[::2]
    np.testing.assert_array_equal(LOOP([x, y])[2], x - y)


def test_the_normal_tails_are_accurate_far_out():
    s = np.concatenate([np.linspace(-40, 40, 801), [-1e3, 1e3]])
    _, _, f, g, _ = kernels.at_points("probit", s, 1.0, 1.0, derivatives=True)
    np.testing.assert_allclose([f, g], special.log_ndtr([s, -s]), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("kernel", ["exp", "logit", "probit", "cloglog"])
def test_numpy_gives_what_the_compiled_loops_give(kernel, monkeypatch):
    monkeypatch.setattr(machine_code, "obstacle", lambda: "forbidden")
    plain, rng = runpy.run_path(kernels.__file__), np.random.default_rng(1)
    assert plain["Loop"] is not lanes.Loop
    mean, sd, a = rng.normal(0, 3, (3, 1500)), rng.uniform(0.1, 2, (3, 1)), rng.integers(2, size=1500) * 1.0
    b = 1.0 if kernel in ("exp", "logit") else 1 - a
    for more in (False, True):
        found = plain["at_points"](kernel, mean, a, b, derivatives=more)
        np.testing.assert_allclose(found, kernels.at_points(kernel, mean, a, b, derivatives=more), 1e-6, 1e-7)
        # The search for the mode goes on until a whole group has found it, and the groups differ.
        found = plain["integrate"](kernel, mean, sd, a, b, 21, moments=more)
        np.testing.assert_allclose(found, kernels.integrate(kernel, mean, sd, a, b, 21, moments=more), 1e-3, 1e-3)
    assert plain["at_points"](kernel, np.empty((0, 4)), 1.0, 1.0, derivatives=True).shape == (5, 0, 4)
