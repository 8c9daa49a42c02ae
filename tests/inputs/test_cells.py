"""What the cells of a column mean."""

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from inla_me.results.storage import problem_state, restore_problem
from inla_me.tables.read import read_table


def column(cells, **keys):
    return read_table(pd.DataFrame({"v": cells}), **keys)


def test_cells_past_a_detection_limit():
    table = column(["1.5", "<0.5", "< 0,5", "<=0.25", ">110", "", "<LOD", "ND", "BLQ", "<LOQ", ">ULOQ", 2.0, "≤1e-3"])
    values, sides = table.censored_numbers("v")
    np.testing.assert_array_equal(values, [1.5, 0.5, 0.5, 0.25, 110, *[np.nan] * 6, 2, 0.001])
    assert sides.tolist() == [0, -1, -1, -1, 1, 0, -1, -1, -1, -1, 1, 0, -1]
    assert table.has_limits("v") and column(["<0.5", "ND"]).has_limits("v")
    assert column([1.5, None]).censored_numbers("v")[1].tolist() == [0, 0]


@pytest.mark.parametrize("cells", [["<65", "65+"], ["<65", ">=65"], ["ND", "SD", "MN"], ["0", "1-5", ">5"], [1, 2]])
def test_categories_are_not_limits(cells):
    assert not column(cells).has_limits("v")


@pytest.mark.parametrize("cell", ["<0.5", "ND", ">110"])
def test_a_limit_in_an_exact_column_is_never_called_missing(cell):
    table = column(["1", "2", cell])
    for ask in (table.numbers, table.is_factor):
        with pytest.raises(me.InputError, match="under `covariates`") as error:
            ask("v")
        assert "missing" not in str(error.value)


@pytest.mark.parametrize(("cell", "message"), [("high", "not a number"), (">1,000", "thousands"), ("<5 mg", "plain")])
def test_other_words_beside_limits_are_refused(cell, message):
    with pytest.raises(me.InputError, match=message):
        column(["1", "2", "<0.5", cell]).censored_numbers("v")


def said(table):
    notes, warnings = table.remarks()
    return " ".join(notes), " ".join(warnings)


def labels_of(table):
    factor = table.factor("v")
    return [factor.levels[code] if code >= 0 else None for code in factor.codes]


@pytest.mark.parametrize("mark", ["na", "N/a", "n.a.", "?", "-", "--", "–", ".a", ".Z", "._", "Na", "\\N"])
def test_other_marks_of_a_missing_value(mark):
    words, numbers = column(["low", mark, "high"]), column(["1", mark, "2.5"])
    assert words.is_factor("v") and labels_of(words) == ["low", None, "high"]
    np.testing.assert_array_equal(numbers.numbers("v"), [1, np.nan, 2.5])
    # Among numbers, only a dash could mean anything else.
    assert repr(mark) in said(words)[mark != "\\N"] and repr(mark) in said(numbers)[mark in "-–"]


@pytest.mark.parametrize("cells", [["+", "-"], ["++", "+", "-"], ["Na", "K"], ["Null", "Present"], ["None", "some"]])
def test_a_mark_that_has_a_meaning_stays_a_category(cells):
    assert labels_of(column(cells)) == cells


@pytest.mark.parametrize("declared", ["-99, 999", "-99 999", "-99; 999", "-99,-98,999"])
def test_codes_written_as_one_text(declared):
    table = column([1, -99, 999, 99], missing_values=[declared])
    np.testing.assert_array_equal(table.numbers("v"), [1, np.nan, np.nan, 99])


@pytest.mark.parametrize(("declared", "cells"), [("-99,999", [1, 999]), ("Refused, Not asked", ["a", "Refused"])])
def test_codes_that_may_be_one_or_several_are_refused(declared, cells):
    with pytest.raises(me.InputError, match="as a list"):
        column(cells, missing_values=[declared]).is_missing("v")


def test_one_code_may_hold_a_comma():
    assert column([9, 99, 99.9], missing_values=["99,9"]).is_missing("v").tolist() == [False, False, True]
    assert labels_of(column(["No", "no, REFUSED"], missing_values=["No, refused"])) == ["No", None]


AGES = list(range(18, 90))


@pytest.mark.parametrize(
    ("ordinary", "codes"),
    [
        (AGES, [999]),
        ([*AGES, 99], [-99, 998, 999]),
        (AGES, [-1]),
        (np.linspace(-3, 3, 40), [-99]),
        (np.linspace(15, 45, 40), [99.9]),
        (np.linspace(0, 1e5, 40), [-9]),
        ([1, 2, 3, 4, 5] * 4, [9]),
        ([0, 1] * 9, [99]),
    ],
)
def test_an_undeclared_code_earns_a_warning(ordinary, codes):
    table = column([*ordinary, *codes, *codes])
    table.numbers("v")
    assert f"{{v: {codes}}}" in said(table)[1]


@pytest.mark.parametrize(
    "values", [[*AGES, 99], range(-9, 9), range(1000), [-1, 1] * 9, [-1, 0, 1] * 9, [1, 3, 9] * 9, [*AGES, 1234]]
)
def test_an_ordinary_extreme_earns_none(values):
    table = column(list(values))
    table.numbers("v")
    assert said(table) == ("", "")


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["Yes", "yes", "yes", "NO", "no", "no"], ("no", "yes")),
        (["Never", "Never", "never", "current"], ("current", "Never")),
        (["M", "m", "M", "F", "f", "F"], ("F", "M")),
        (["site  a", "site a", "Site A", "site a", "b"], ("b", "site a")),
    ],
)
def test_spellings_of_a_word_are_merged(cells, levels):
    table = column(cells, named=["v"])
    assert table.factor("v").levels == levels and f"as {levels[1]!r}" in said(table)["yes" not in levels]
    assert "as a category" not in "".join(said(table))
    assert set(table.take(np.array([0, 2])).factor("v").levels) <= set(levels)


def test_genotypes_stay_apart():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": ["AA", "Aa", "aa"] * 30, "y": np.tile([0, 5, 9], 30) + rng.normal(0, 0.1, 90)})
    fit = me.Model("y ~ g", frame).fit("builtin")
    np.testing.assert_allclose(fit.predict(frame.head(3))["mean"], [0, 5, 9], atol=0.1)
    assert "tell these apart: 'AA', 'Aa', 'aa'" in " ".join(fit.notes)


@pytest.mark.parametrize("cells", [["A", "a", "B"], ["p1", "P1", "p2"], ["abc", "ABC", "aXb", "xYz", "qQr"]])
def test_codes_that_differ_by_case_are_not_guessed_at(cells):
    table = column(cells)
    assert labels_of(table) == cells and "only letter case" in said(table)[1]


@pytest.mark.parametrize(
    "cells", [["<65", "65+"], ["<65", "≥65"], ["0", "1", "2", "3+"], [f"{n}-{n + 4} y" for n in range(0, 90, 5)]]
)
def test_bands_are_categories(cells):
    assert column(cells).is_factor("v") and labels_of(column(cells)) == cells


@pytest.mark.parametrize(
    "form",
    [
        "{} kg/m2",
        "{}.5 mL/min/1.73 m²",
        "USD {}",
        "{}%",
        "{}jan2020",
        "{} March 2020",
        "Jan {}, 2020",
        "Jan-{}",
        "9:{}",
    ],
)
def test_amounts_and_dates_never_become_categories(form):
    with pytest.raises(me.InputError, match=r"C\(v\)"):
        column([form.format(n) for n in range(10, 28)]).is_factor("v")


def test_a_top_coded_number_is_no_category_but_doses_are():
    with pytest.raises(me.InputError, match=r"'90\+'"):
        column([*map(str, AGES), "90+"]).is_factor("v")
    assert column(["5 mg", "10 mg"]).is_factor("v")
    assert column([f"{n} {chr(97 + n) * 4}" for n in range(20)]).is_factor("v")


def test_a_category_that_says_it_is_no_value_earns_a_warning():
    table, teeth = column(["a", "Refused"]), column(["Missing teeth", "Refuse collector", "Not married"])
    assert table.is_factor("v") and "'Refused'" in said(table)[1]
    assert teeth.is_factor("v") and said(teeth) == ("", "")


DAYS = pd.to_datetime(["2019-12-31", "2020-02-03", None, "2021-11-25"])
SPELLINGS = "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d%b%Y|%d-%b-%y|%d %B %Y|%b %d, %Y|%Y%m%d|%d%b%Y:%H:%M:%S"


@pytest.mark.parametrize("form", [*SPELLINGS.split("|"), "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", None])
def test_dates(form):
    table = column(DAYS.strftime(form) if form else DAYS)
    assert table.has_dates("v")
    np.testing.assert_array_equal(table.days("v")[0], [18261, 18295, np.nan, 18956])


def test_dates_as_entry_and_exit_times(small):
    days = (small.t * 100).round()
    entry = pd.Timestamp("2019-01-01") + pd.to_timedelta(np.arange(60) * 9, "D")
    dated = small.assign(days=days, first=entry.strftime("%d%b%Y"), last=entry + pd.to_timedelta(days, "D"))

    def stack(outcome):
        return me.Model(f"surv({outcome}, sick) ~ z", dated, family="weibull").stack()

    for outcome in ("first, last", "last - first"):
        pd.testing.assert_frame_equal(stack(outcome), stack("days"))
    for outcome, message in (("last", "a date to start from"), ("last, first", "no earlier than last")):
        with pytest.raises(me.InputError, match=message):
            stack(outcome)


def test_dates_that_cannot_be_told_are_refused():
    with pytest.raises(me.InputError, match="day or the month"):
        column(["01/02/2020", "03/04/2020"]).days("v")
    for cells in (["13/02/2020", "14/02/2020", "02/15/2020"], ["2020-01-01", "2020-02-30"]):
        with pytest.raises(me.InputError, match=f"'{cells[-1]}'.*not a date"):
            column(cells).days("v")
    assert not column([1.0, 2.0]).has_dates("v") and not column([12345678, 23456789]).has_dates("v")


@pytest.mark.parametrize("kind", [float, str])
def test_the_zero_of_a_sas_file(kind):
    table = column([kind(5.397605346934028e-79), kind(1.0)])
    assert table.numbers("v").tolist() == [0, 1] and table.factor("v").levels == ("0", "1")


def test_thousands_separators_are_read_once_the_decimal_mark_is_named():
    assert column(["2,826", "1 234.5", "12"], decimal=".").numbers("v").tolist() == [2826, 1234.5, 12]
    assert column(["2.826", "1.234,5"], decimal=",").numbers("v").tolist() == [2826, 1234.5]


def test_a_stored_table_is_read_as_it_was_fitted():
    frame = pd.DataFrame({"v": ["?", "a", "na"], "d": ["01jan2020"] * 3, "code": [1.0, 2, 9], "n": [999, 1, 5.4e-79]})
    labels = {"code": {1: "a", 2: "b", 9: "Refused"}}
    model = {"formula": "n ~ v", "missing_values": ["Refused", "-99, 999"]}
    first = {"frame": frame, "file_rows": None, "decimal": ".", "value_labels": labels, "model": model}
    old = restore_problem(
        first | dict.fromkeys(("data_path", "data_sha256", "is_derived")) | {"format_version": 1, "inputs": []}
    )
    for table in (old.table, restore_problem(problem_state(old)).table):
        assert labels_of(table) == ["?", "a", "na"] and table.is_factor("d") and table.is_factor("code")
        assert table.factor("code").levels == ("a", "b", "Refused")
        assert table.numbers("n").tolist() == [999, 1, 5.4e-79]
