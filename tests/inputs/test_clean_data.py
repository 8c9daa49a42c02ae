"""Data that are right as given reach the model, and come back, as they were; and a guess is never silent."""

import datetime as dt
import pickle
import subprocess
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

import inla_me as me
from inla_me.analyses.given_back import given_frame, with_numbers_as_written
from inla_me.output.files import csv_bytes
from inla_me.tables.read import read_table
from support import design_of, fit_quietly

TRICKY = [
    ["-", "1+", "2+", "3+"],
    ["AS", "EU", "NA"],
    ["null", "het", "hom"],
    ["DCe", "DcE", "dce", "Dce", "other"],
    ["Yes", "yes", "YES", "no"],
    ["?", ".", "n/a", "NaN", "a"],
    ["1.1", "1.10", "007", "7"],
    ["a b", "a  b", "A b"],
    ["<1", "1", "2", "5+", "do not watch"],
    ["Total", "Mean", "max", "SE"],
    ["<0.5", "ND", "2020-01-31", "5 mg"],
]


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(values if isinstance(values, pa.Array) else pa.array(values, kind))


def cells_of(table, name):
    factor = table.factor(name)
    return [factor.levels[code] if code >= 0 else None for code in factor.codes]


def with_noise(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"y": np.random.default_rng(1).normal(size=count).round(3), **columns})


@pytest.fixture
def saved(tmp_path):
    def save(frame, **options):
        frame.to_csv(tmp_path / "table.csv", index=False, **options)
        return tmp_path / "table.csv"

    return save


def other_columns(rng, count):
    whole, words = rng.integers(-5, 1000, count), rng.choice([text for each in TRICKY for text in each] + [""], count)
    days = pd.Timestamp("1950-01-01") + pd.to_timedelta(whole * 1e9 + 0.25, "ms")
    odd = [
        1,
        "1",
        2.5,
        None,
        pd.NA,
        pd.NaT,
        np.inf,
        True,
        b"\xff",
        Decimal("1.10"),
        dt.date(1955, 1, 2),
        dt.time(8, 30),
    ]
    odd += [dt.timedelta(-1, 5, 7), pd.Timedelta(1), days[0], [1, "a"], (1, 2), {"a": 1}, 1j, np.array([1.5, 2])]
    return {
        "text": words,
        "objects": pd.Series(words, dtype=object),
        "string": pd.array(words, "string"),
        "mixed": pd.Series([odd[at] for at in rng.integers(len(odd), size=count)], dtype=object),
        "large": whole + 2**60,
        "nullable": pd.Series(whole, dtype="Int16").mask(whole % 3 == 0),
        "single": rng.normal(size=count).astype(np.float32),
        "complex": whole * 1j,
        "truth": pd.Series(whole > 500, dtype="boolean").mask(whole % 4 == 0),
        "zoned": days.tz_localize("UTC").tz_convert("Europe/Oslo"),
        "spans": days - days[0],
        "months": days.to_period("M"),
        "cut": pd.cut(whole, 3),
        "intervals": pd.arrays.IntervalArray.from_arrays(whole, whole + 1),
        "unused levels": pd.Categorical(whole % 2, [2, 1, 0], ordered=True),
        "dictionary": arrow(pa.array(words).dictionary_encode()),
        "lists": arrow([[int(n), 1] for n in whole]),
        "records": arrow([{"a": int(n)} for n in whole]),
        "decimals": arrow([Decimal(int(n)) / 100 for n in whole], pa.decimal128(8, 2)),
        "arrow text": arrow(words.tolist()),
        "nothing": arrow([None] * count),
    }


def clean_frame(rng):
    count, levels = int(rng.integers(50, 90)), list(rng.permutation(TRICKY[rng.integers(len(TRICKY))]))
    groups = [str(text) for each in rng.choice(len(TRICKY), 2, replace=False) for text in TRICKY[each]]
    g = pd.Series(pd.Categorical(rng.permutation(np.resize(levels, count)), list(map(str, levels)), rng.random() < 0.5))
    g = g.mask(g.duplicated() & (rng.random(count) < 0.1))
    exact = [np.arange(count), rng.normal(size=count).astype(np.float32), arrow(rng.normal(1e3, 1, count))]
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=count) * 10.0 ** rng.integers(-3, 4),
            "x": np.where(rng.random(count) < 0.2, np.nan, rng.normal(rng.choice([0, 50]), 3, count)),
            "z": exact[rng.integers(3)],
            "g": g if rng.random() < 0.7 else arrow(pa.array(g)),
            "group": pd.Categorical(np.resize(groups, count)),
            **other_columns(rng, count),
        }
    )
    frame = frame.iloc[:, rng.permutation(frame.shape[1])].rename_axis(columns=[None, "variable"][rng.integers(2)])
    indexes = [
        frame.index,
        frame.index[::-1] + 5,
        pd.Index(frame["objects"]),
        pd.MultiIndex.from_frame(frame[["cut", "zoned"]]),
    ]
    return frame.set_axis(indexes[rng.integers(4)])


def assert_unchanged(copy, frame):
    pd.testing.assert_frame_equal(copy.drop(columns=["x", "g"]), frame.drop(columns=["x", "g"]), check_exact=True)
    assert list(map(type, copy["mixed"])) == list(map(type, frame["mixed"]))
    for name in ("x", "g"):
        is_given = frame[name].notna().to_numpy()
        pd.testing.assert_series_equal(copy[name][is_given], frame[name][is_given], check_exact=True)
        assert copy[name].notna().all()


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.thorough) for n in range(1, 20))])
def test_any_clean_frame_reaches_the_model_and_comes_back_unchanged(seed, tmp_path):
    frame = clean_frame(np.random.default_rng(seed))
    model = me.Model("y ~ x + z + g + (1 | group)", frame, covariates={name: {"imputation": "1"} for name in "xg"})
    design, table = design_of(model), model._problem.table
    x, g = design.true_values
    assert [None if np.isnan(code) else g.categories[int(code)] for code in g.readings[:, 0]] == [
        None if pd.isna(cell) else cell for cell in frame["g"]
    ]
    np.testing.assert_array_equal(x.readings[:, 0], frame["x"])
    np.testing.assert_array_equal(table.numbers("z"), frame["z"].astype(float))
    np.testing.assert_allclose(design.outcome.response.value * design.outcome_scale, frame["y"], rtol=1e-14)
    assert set(design.fields[-1].labels) == set(frame["group"]) and not table.remarks()[1]
    fit = fit_quietly(model, draws=500)
    fit.save(tmp_path / "fit.inlame")
    for each in (fit, me.Fit.load(tmp_path / "fit.inlame"), pickle.loads(pickle.dumps(fit))):
        assert_unchanged(each.impute(1)[0], frame)
        pd.testing.assert_frame_equal(each.summary(), fit.summary())


def declared(levels, path):
    """The same cells, in each way that declares them."""
    cells = levels * 4
    frame = with_noise(g=pd.Categorical(cells, levels))
    frame.to_parquet(path / "table.parquet")
    labels = {"g": dict(enumerate(levels, 1))}
    pyreadstat.write_sav(frame.assign(g=frame.g.cat.codes + 1.0), path / "table.sav", variable_value_labels=labels)
    plain = pl.from_pandas(with_noise(g=cells))
    return (
        frame,
        path / "table.parquet",
        path / "table.sav",
        *(plain.cast({"g": kind}) for kind in (pl.Categorical, pl.Enum(levels))),
    )


@pytest.mark.parametrize(
    "levels",
    [*TRICKY[:4], *(pytest.param(each, marks=pytest.mark.thorough) for each in TRICKY[4:])],
    ids=lambda levels: levels[0],
)
def test_declared_levels_and_columns_as_is_are_data(levels, saved, tmp_path):
    path = saved(with_noise(g=levels * 4))
    models = [me.Model("y ~ C(g)", data) for data in declared(levels, tmp_path)]
    for model in (*models, me.Model("y ~ C(g)", path, as_is=["g"]), me.Model("y ~ C(g)", path, as_is=True)):
        problem = pickle.loads(pickle.dumps(model))._problem
        assert cells_of(problem.table, "g") == levels * 4 and len(model.priors()) == len(levels) + 1
        assert "n/a" in levels or not problem.design.warnings
        assert list(given_frame(problem)["g"]) == levels * 4
        for level in levels:  # plain text in new rows, and a part of the table
            assert cells_of(problem.read_new(pd.DataFrame({"g": [level]})), "g") == [level]
            assert cells_of(problem.table.take(np.array([levels.index(level)])), "g") == [level]


def test_each_of_two_levels_that_differ_by_case_has_its_own_effect():
    levels = ["DCe", "dce", "Dce"]
    frame = with_noise(g=pd.Categorical(levels * 20, levels))
    fit = fit_quietly(me.Model("y ~ g", frame.assign(y=frame.y / 100 + frame.g.cat.codes)))
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"g": levels[::-1]}))["mean"], [2, 1, 0], atol=0.02)
    with pytest.raises(me.InputError, match="'DCE', which the fit never saw"):
        fit.predict(pd.DataFrame({"g": ["DCE"]}))
    assert cells_of(read_table(frame[:3], missing_values=["dce"]), "g") == ["DCe", None, "Dce"]


def test_padding_a_blank_and_a_repeated_label_are_levels_where_they_are_declared(tmp_path):
    table = read_table(with_noise(g=pd.Categorical(["a", "a ", "", " b"])))
    assert cells_of(table, "g") == ["a", "a ", "", "b"] and "'' as a category" in table.remarks()[1][0]
    labels = {"g": {1: "a", 2: "other", 3: "other"}}
    pyreadstat.write_sav(with_noise(g=[1.0, 2, 3]), tmp_path / "table.sav", variable_value_labels=labels)
    assert cells_of(read_table(tmp_path / "table.sav"), "g") == ["a", "other (2)", "other (3)"]


@pytest.mark.parametrize(
    ("cells", "in_a_file", "in_a_frame", "is_doubtful"),
    [
        (["-", "1+", "2+"], "-", "-", False),
        (["-", "trace", "+"], "-", "-", False),
        (["-", "low", "high"], None, None, True),
        (["NA", "low", "high"], None, None, False),
        (["NA", "low", "high", ""], None, None, True),
        (["NA", "EU", "AS"], None, "NA", True),
        (["NA", "EMEA", "APAC"], None, None, True),
        (["null", "het", "hom"], None, "null", True),
        (["NULL", "1.5", "<0.5"], None, None, False),
        (["Never", "never", "never"], "never", "never", True),
        (["YES", "yes", "yes", "no"], "yes", "yes", False),
        (["DCe", "dce", "dce"], "DCe", "DCe", True),
    ],
)
def test_a_guess_at_plain_text_is_a_warning_unless_it_is_beyond_doubt(cells, in_a_file, in_a_frame, is_doubtful, saved):
    for data, first in ((saved(with_noise(g=cells)), in_a_file), (with_noise(g=cells), in_a_frame)):
        table = read_table(data)
        assert cells_of(table, "g")[0] == first
        assert [repr(cells[0]) in each and "as_is" in each for each in table.remarks()[1]] == [True] * is_doubtful


def test_a_warning_on_a_column_is_kept_beside_an_outcome_with_a_limit():
    frame = pd.DataFrame({"y": ["<1", *map(str, range(2, 21))], "z": [*range(19), 999]})
    assert "'z' has 999" in " ".join(design_of(me.Model("y ~ z", frame)).warnings)


def test_as_is_in_a_model_file(saved, tmp_path):
    saved(with_noise(t=["NA", "EU", "AS"] * 5, n=["NA", *"12345678"] + [""] * 6))
    for value in ("t", "[t]", "true", "Yes"):
        (tmp_path / "model.yaml").write_text(f"data: table.csv\nformula: y ~ t\nas_is: {value}")
        assert len(me.Model.from_yaml(tmp_path / "model.yaml").priors()) == 4
    with pytest.raises(me.InputError, match="no column 'region'"):
        me.Model("y ~ t", tmp_path / "table.csv", as_is="region")
    with pytest.raises(me.InputError, match=r"'NA' in row 2.*`missing_values`"):
        me.Model("y ~ n", tmp_path / "table.csv", as_is=True, covariates=["n"])
    model = me.Model("y ~ n + t", tmp_path / "table.csv", as_is=True, covariates=["n"], missing_values={"n": "NA"})
    assert design_of(model).counts["rows with no reading of n"] == 7


@pytest.mark.parametrize("label", ["max", "SE", "n", "count", "min", "all", "mean of two", "Total hip", "Average"])
@pytest.mark.parametrize("row", [90, 99])
def test_a_marked_row_of_data_stays(label, row, saved):
    frame = with_noise(day=np.arange(100), remark=np.where(np.arange(100) == row, label, ""), sex="f")
    frame.loc[row, ["y", "sex"]] = frame.y.max(), ""
    for named in (["day"], ["day", "y"], ["y"]):
        assert len(read_table(saved(frame), named=named)) == 100


def test_a_row_that_may_be_a_summary_is_named_and_as_is_keeps_any(saved):
    frame = with_noise(id=["Good", "Poor"] * 20, z=np.arange(40.0) ** 2, sex="f")[["id", "y", "z", "sex"]]
    frame.loc[40] = ["Average", 0.5, 17, ""]
    assert "Row 42 of the file is marked 'Average'" in read_table(saved(frame), named="yz").warnings[0]
    with pytest.raises(me.InputError, match=r"marked 'mean'.*as_is"):
        read_table(saved(frame.assign(id=[""] * 40 + ["mean"])), named="yz")
    frame.loc[40] = ["Total", frame.y[:40].sum(), frame.z[:40].sum(), ""]
    assert len(read_table(saved(frame), named="yz")) == 40
    table = read_table(saved(frame), named="yz", as_is=True)
    assert len(table) == 41 and table.remarks() == ((), ())


OUTSIDE = {
    "person": ["1.1", "1.10", "1.2"],
    "code": ["250.00", "401.90", "250.01"],
    "well": ["1E4", "2E4", "3"],
    "zip": ["007", "12", "13"],
    "phone": ["+47", "+46", "+1"],
    "key": ["9007199254740993", "1", "2"],
    "truth": ["TRUE", "false", "TRUE"],
    "region": ["NA", "null", "-"],
    "case": ["Yes", "yes", "YES"],
}
NUMBERS = {"count": ["1", "999", "-3"], "icd": ["250", "250.1", "1e-04"], "gaps": ["1", "", "2"]}


def test_columns_outside_the_model_come_back_as_they_were(saved):
    frame = with_noise(
        x=["", *map(str, range(29))], **{name: cells * 10 for name, cells in (OUTSIDE | NUMBERS).items()}
    )
    fit = fit_quietly(me.Model("y ~ x", saved(frame), covariates=["x"], missing_values=[999]))
    copy = fit.impute(1)[0]
    assert copy[list(OUTSIDE)][:3].to_dict("list") == OUTSIDE
    np.testing.assert_array_equal(copy[list(NUMBERS)][:3].T, [[1, 999, -3], [250, 250.1, 1e-4], [1, np.nan, 2]])
    with pytest.warns(me.InlaMeWarning, match="In 'region', NA is a value"):
        lines = csv_bytes(with_numbers_as_written(fit._result.problem, fit.impute(1, long=True))).decode().splitlines()
    assert [line.split(",")[4:] for line in lines[31:]] == frame.iloc[:, 2:].to_numpy().tolist()


def test_other_files_come_back_with_their_own_types(saved, tmp_path):
    frame = with_noise(z=[1.5, 2, 4], n=[1, 2, 3], **OUTSIDE)
    frame.to_parquet(tmp_path / "table.parquet")
    frame.to_excel(tmp_path / "table.xlsx", index=False)
    for name in ("table.parquet", "table.xlsx"):
        pd.testing.assert_frame_equal(given_frame(me.Model("y ~ z", tmp_path / name)._problem), frame)
    written_by_r = saved(with_noise(z=[1, 2, 4], n=[1, None, 2], g=["a", None, "b"]), na_rep="NA")
    assert given_frame(me.Model("y ~ z", written_by_r)._problem)["g"].isna().tolist() == [False, True, False]


def test_the_models_own_groups_keep_their_spelling(saved):
    frame = with_noise(person=["1.10", "1.2", "1.3"] * 5, code=["250.00"] * 7 + ["401.90"] * 8)
    given = given_frame(me.Model("y ~ C(code) + (1 | person)", saved(frame))._problem)
    assert given.to_dict("list") == frame.to_dict("list")


def test_a_year_of_two_digits_is_never_in_the_future():
    table = read_table(pd.DataFrame({"born": ["01-Jan-55", "01-Jan-85"], "seen": "01-Jan-19", "left": "01-Jan-20"}))
    assert np.subtract(*table.days("left", "seen")).tolist() == [365, 365] and not table.remarks()[1]
    assert (np.subtract(*table.days("seen", "born")) / 365.25).round().tolist() == [64, 34]
    assert "two-digit years, whose century is a guess" in table.remarks()[1][0]


@pytest.mark.parametrize(
    ("cells", "event", "is_guess"),
    [
        (["Checked", "Unchecked"], "Checked", True),
        (["Detected", "Not detected"], "Detected", False),
        (["Diabetic", "Non-diabetic"], "Diabetic", False),
        (["1 Yes", "2 No"], "1 Yes", False),
        (["Cancer", "No disease"], "Cancer", True),
        (["+", "-"], "+", False),
        (["Y", "N"], "Y", False),
        (["dead", "alive"], "dead", False),
        (["asthma", "healthy"], "healthy", True),
        (pd.Categorical(["b", "a"], ["b", "a"]), "a", False),
        (pd.Categorical(["asthma", "healthy"]), "healthy", True),
        (pd.Categorical(["Detected", "Not detected"]), "Not detected", True),
    ],
)
def test_the_event_and_its_key(cells, event, is_guess):
    frame = with_noise(sick=pd.Series(cells).iloc[[0, 1, 1] * 5].array)
    design = design_of(pickle.loads(pickle.dumps(me.Model("sick ~ y", frame, family="binomial"))))
    assert list(design.outcome.response.value) == list(frame.sick == event)
    assert [f"sick = {event!r}" in each and "`event`" in each for each in design.warnings] == [True] * is_guess
    for chosen in cells:
        design = design_of(me.Model("sick ~ y", frame, family="binomial", event=chosen))
        assert list(design.outcome.response.value) == list(frame.sick == chosen) and not design.warnings


@pytest.mark.parametrize("cells", [[1, 2], [0, 1], [False, True], ["no", "yes"], ["FALSE", "TRUE"]])
def test_any_two_values_take_an_event(cells):
    frame = with_noise(sick=[cells[at] for at in [0, 1, 1] * 5])
    design = design_of(me.Model("sick ~ y", frame, family="binomial", event=cells[0]))
    assert list(design.outcome.response.value) == [1, 0, 0] * 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"event": "noo"}, "never is. Did you mean 'no'"),
        ({"event": "no", "family": "gaussian"}, "for a binomial outcome"),
        ({"event": "no", "outcome_errors": "misclassification", "outcome_validation": "true"}, "both columns"),
    ],
)
def test_an_event_that_cannot_hold_is_refused(keys, message):
    with pytest.raises(me.InputError, match=message):
        me.Model(
            "sick ~ y", with_noise(sick=["no", "yes"] * 9, true=["no", "yes"] * 9), **{"family": "binomial"} | keys
        )


def test_a_sensitivity_that_is_of_the_denial_is_a_warning():
    frame = with_noise(**{name: ["Detected", "Not detected"] * 9 for name in "abc"})
    model = me.Model("y ~ x", frame, covariates={"x": {"observed": list("abc"), "errors": "misclassification"}})
    assert "sensitivity[x] is the chance that 'Not detected'" in " ".join(design_of(model).warnings)


def test_grades_of_signs_are_in_order():
    design = design_of(me.Model("g ~ y", with_noise(g=["2+", "-", "trace", "1+"] * 5), family="ordinal"))
    assert "- < trace < 1+ < 2+" in " ".join(design.notes)


@pytest.mark.parametrize(
    "cells",
    [["<1", "1", "2", "3", "4", "5+", "do not watch"], ["<5", *"56789", "10+"], [*"01234567", "8+"], ["1+", "2+"]],
)
def test_answers_with_a_range_among_them_are_categories(cells, saved):
    model = me.Model("y ~ g", saved(with_noise(g=[*cells * 4, ""])), impute_missing=True)
    assert set(design_of(model).true_values[0].categories) == set(cells)


def test_a_long_cell_outside_the_model(saved):
    frame = with_noise(outline=["10.1 59.1, " * 30_000, *["1 2"] * 9], z=range(10))
    assert given_frame(me.Model("y ~ z", saved(frame))._problem)["outline"].tolist() == frame["outline"].tolist()


@pytest.mark.parametrize(("form", "hours"), [("h:mm", [1.5, 8, 0.25]), ("[h]:mm:ss", [1.5, 30, 0.25])])
def test_a_workbooks_durations_are_numbers(form, hours, tmp_path):
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("data")
    new.active["A1"] = "t"
    sheet.write(0, 0, "t")
    for row, each in enumerate(hours, 1):
        new.active.cell(row + 1, 1, each / 24).number_format = form
        sheet.write(row, 0, each / 24, xlwt.easyxf(num_format_str=form))
    for book, name in ((new, "new.xlsx"), (old, "old.xls")):
        book.save(tmp_path / name)
        table = read_table(tmp_path / name)
        assert not table.is_factor("t") and table.factor("t").levels[0] == "00:15:00"[form != "h:mm" :]
        np.testing.assert_allclose(table.numbers("t") * 24, hours)
        assert "taken in days" in table.remarks()[1][0]


def test_spss_missing_codes_in_a_text_column(tmp_path):
    keys = {"missing_ranges": {"g": ["X"]}, "variable_value_labels": {"g": {"NA": "North America"}}}
    pyreadstat.write_sav(with_noise(g=["NA", "X", "Europe"]), tmp_path / "table.sav", **keys)
    assert cells_of(read_table(tmp_path / "table.sav"), "g") == ["NA", None, "Europe"]


R_WRITES = r"""
d <- data.frame(x = 1:6, y = c(0, 1, 0, 0, 1, 1), g = factor(c("NA", "-", "dce", "DCe", NA, "null")))
d$wait <- as.difftime(c(0.25, 1.5, NA, 3, 4, 5), units = "secs")
d$start <- as.POSIXct("2020-01-01", tz = "UTC") + rep(0.25, 6)
d$end <- d$start + 0.5
d$coded <- structure(c("a", "X", "b", "a", "b", "a"), na_values = "X", class = "haven_labelled_spss")
fit <- glm(y ~ x, binomial, d[1:2]); bytes <- as.raw(1:3); stats <- as.environment("package:stats")
loop <- compiler::cmpfun(function(x) { for (i in 1:3) x <- x + if (i > 1) 2 else 3; function(z) z })
for (n in 1:600) assign(paste0("v", n), n)
suppressWarnings(save(list = c("fit", "bytes", "stats", "loop", paste0("v", 1:600), "d"), file = "table.RData"))
"""


@pytest.mark.r
def test_a_workspace_with_a_fit_keeps_levels_codes_and_parts_of_a_second(tmp_path):
    (tmp_path / "write.R").write_text(R_WRITES)
    subprocess.run(["Rscript", "write.R"], cwd=tmp_path, check=True)
    table = read_table(tmp_path / "table.RData")
    assert cells_of(table, "g") == ["NA", "-", "dce", "DCe", None, "null"]
    assert cells_of(table, "coded")[:3] == ["a", None, "b"]
    np.testing.assert_allclose(table.numbers("wait")[:3] * 86_400, [0.25, 1.5, np.nan])
    np.testing.assert_allclose(np.subtract(*table.days("end", "start")) * 86_400, 0.5, atol=1e-5)
