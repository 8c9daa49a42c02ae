"""The stacked data and the R code. None of this needs R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import inla_me as me
from support import replicated

BOTH = {"errors": ["berkson", "classical"], "berkson_sd": 0.5}
quick = settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])


def test_levels_of_the_full_model(small):
    stack = replicated(small, covariate=BOTH).stack()
    levels = dict(list(stack.groupby("level", sort=False)))
    assert {name: len(rows) for name, rows in levels.items()} == {
        "outcome": 60,
        "berkson": 60,
        "classical": 120,
        "imputation": 60,
    }
    assert (levels["berkson"]["response"] == 0).all() and (levels["imputation"]["response"] == 0).all()
    assert set(zip(levels["berkson"]["x[x] weight"], levels["berkson"]["r[x] weight"], strict=True)) == {(-1, 1)}
    assert (levels["imputation"]["r[x] weight"] == -1).all()
    sd = small[["w1", "w2"]].mean(axis=1).std(ddof=0)
    np.testing.assert_allclose(levels["classical"]["response"] * sd, pd.concat([small.w1, small.w2]))
    np.testing.assert_allclose(levels["berkson"]["scale"], (sd / 0.5) ** 2)
    assert list(levels["outcome"]["beta[x] * x[x] index"]) == list(range(1, 61))


def test_exact_readings_have_a_huge_scale_and_missing_ones_no_response(small):
    classical = me.Model("y ~ w2", small, covariates={"w2": {}}).stack().query("level == 'classical'")
    assert (classical["scale"] >= 1e6).all()
    assert list(classical["response"].isna()) == list(small.w2.isna())


def test_berkson_error_alone_has_no_imputation_level(small):
    stack = me.Model("y ~ t", small, covariates={"t": {"errors": "berkson", "berkson_sd": 1}}).stack()
    assert list(stack["level"].unique()) == ["outcome", "berkson"]
    np.testing.assert_allclose(stack.query("level == 'berkson'")["response"], -small.t / small.t.std(ddof=0))


def meaning(stack):
    """The stack, less the order of its rows and the numbering of its latent values."""
    for column in stack.filter(like=" index"):
        assert stack.dropna(subset=column).groupby("row")[column].nunique().eq(1).all()
    ordered = stack.sort_values(["level", "reading", "row"], na_position="first")
    return ordered.drop(columns=["row", *stack.filter(like=" index")]).select_dtypes("number").to_numpy()


@quick
@given(st.permutations(range(60)))
def test_shuffling_rows_changes_nothing(small, order):
    before, after = (replicated(data, "y ~ x * g + z", BOTH).stack() for data in (small, small.iloc[order]))
    np.testing.assert_allclose(meaning(after), meaning(before), atol=1e-9)


@quick
@given(*[st.floats(-6, 6)] * 3)
def test_changing_units_changes_nothing(small, for_y, for_x, for_z):
    other = small.assign(y=small.y * 10**for_y, w1=small.w1 * 10**for_x, w2=small.w2 * 10**for_x, z=small.z * 10**for_z)
    np.testing.assert_allclose(
        meaning(replicated(other, "y ~ x * z").stack()), meaning(replicated(small, "y ~ x * z").stack()), atol=1e-9
    )


@quick
@given(st.text(st.characters(categories=["L", "N", "P", "S"], exclude_characters="`"), min_size=4, max_size=12))
def test_renaming_changes_neither_the_stack_nor_the_r_code(small, name):
    renamed = small.rename(columns={"z": name}).assign(g=small.g + name)
    before, after = replicated(small, "y ~ x + z + g"), replicated(renamed, f"y ~ x + `{name}` + g")
    np.testing.assert_array_equal(meaning(after.stack()), meaning(before.stack()))
    assert after.r_script() == before.r_script()


def test_the_script_scales_a_copy_by_the_coefficient(small):
    assert 'copy = "u1"' in replicated(small).r_script()


def test_a_model_that_rinla_cannot_fit_has_no_stack(study):
    with pytest.raises(me.InputError, match="categorical"):
        me.Model("y ~ smokes", study, covariates={"smokes": {}}).stack()
