"""What people write around a table, the files of other programs, and files too large to hold."""

import pickle
import re
import shutil
import subprocess
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import inla_me as me
from inla_me import limits
from inla_me.analyses.given_back import given_frame
from inla_me.design.problem import Problem
from inla_me.spec.schema import ModelSpec
from inla_me.tables import text as text_files
from inla_me.tables.read import read_table
from support import design_of

USED = ("kcal", "bmi", "smoking", "sbp")
KEYS = {"formula": "sbp ~ kcal + bmi + smoking", "covariates": {"bmi": {}}}


def people(rows=40):
    rng = np.random.default_rng(5)
    return pd.DataFrame(
        {
            "id": [f"p{n}" for n in range(rows)],
            "kcal": rng.integers(1200, 3400, rows),
            "bmi": np.where(np.arange(rows) % 7 == 3, np.nan, rng.normal(26, 4, rows).round(1)),
            "smoking": rng.choice(["never", "former", "current"], rows),
            "sbp": rng.normal(125, 12, rows).round(),
        }
    )


PEOPLE = people()
NUMBERS = PEOPLE[["kcal", "bmi", "sbp"]]


def csv(frame=PEOPLE, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def line(label, values, smoking=""):
    return f"{label},{values.kcal},{values.bmi},{smoking},{values.sbp}\n"


def under_header(*lines):
    return csv().replace("sbp\n", "sbp\n" + "".join(lines), 1)


def assert_holds(table, frame=PEOPLE):
    for name in ("kcal", "bmi", "sbp"):
        np.testing.assert_array_equal(table.numbers(name), frame[name])
    factor = table.factor("smoking")
    assert table.is_factor("smoking") and np.array(factor.levels)[factor.codes].tolist() == frame.smoking.tolist()


@pytest.fixture
def read(tmp_path):
    def read(content=None, name="table.csv", **keys):
        if content is not None:
            (tmp_path / name).write_text(content, encoding="utf-8")
        return read_table(tmp_path / name, USED, named=USED, **keys)

    return read


def with_subtotals(label):
    parts = [PEOPLE[:15], PEOPLE[15:]]
    body = "".join(
        csv(part, header=False) + line(label.format(n), part[list(NUMBERS)].sum())
        for n, part in zip("AB", parts, strict=True)
    )
    return csv(PEOPLE[:0]) + body + line("Grand Total", NUMBERS.sum())


MEAN, SD = NUMBERS.mean().round(1), NUMBERS.std().round(2)
PASSED_OVER = {
    "total": (csv() + line("Total (n=40)", NUMBERS.sum()), "'Total (n=40)'"),
    "stale total": (csv() + line("TOTAL:", NUMBERS.sum() + 500), "'TOTAL:'"),
    "total with no label": (csv() + line("", NUMBERS.sum()), "the sum of each column"),
    "mean in another language": (csv() + line("keskiarvo", NUMBERS.mean()), "the mean of each column"),
    "mean, SD and n": (csv() + "\n" + line("Mean", MEAN) + line("SD", SD) + line("N", NUMBERS.count()), "'SD'"),
    "SD alone": (csv() + line("s.d.", SD), "'s.d.'"),
    "median": (csv() + line("Median", NUMBERS.median()), "'Median'"),
    "label among categories": (csv() + line("", MEAN, "Average"), "'Average'"),
    "mean (SD)": (csv() + "Mean (SD),2300 (600),26 (4),,125 (12)\n", "'Mean (SD)'"),
    "total on top": (under_header(line("Total", NUMBERS.sum())), "row 2 of the file ('Total')"),
    "subtotals": (with_subtotals("Subtotal"), "row 17 of the file ('Subtotal')"),
    "named subtotals": (with_subtotals("Clinic {} Total"), "'Clinic B Total'"),
    "footnote": (csv() + "* at the first visit,,,,\n", "first visit"),
    "source": (csv() + "\nSource: Registry, 2020\nAll values were checked twice.\n", "Registry"),
    "legend": (csv() + "\nLegend\n,,,never = under 100 cigarettes,\n", "Legend"),
    "scattered remarks": (csv() + "checked in May,,,,\n,,twice,,\n", "twice"),
    "total and footnote": (csv() + line("Sum", NUMBERS.sum()) + "Note: fasting\n", "fasting"),
    "comment": (csv().replace("p7,", "# second day\np7,"), "second day"),
    "side note": (csv().replace("\np8,", ",measured twice\np8,"), "measured twice"),
    "questions": (
        under_header("Your id?,Energy?,Your BMI?,Do you smoke?,Pressure?\n", "{a},{b},{c},{d},{e}\n"),
        "row 3",
    ),
    "units": (under_header(",kcal/day,kg/m2,,mmHg\n"), "mmHg"),
    "dashes for units": (under_header(",-,-,,-\n"), "row 2"),
    "title": ("Our study\n" + csv(), "Our study"),
    "header case": (csv(PEOPLE.rename(columns=str.upper)), "'BMI' for 'bmi'"),
    "write.table": (csv(sep=" ", index=True, index_label=False, na_rep="NA"), "Row names"),
    "row names of text": (csv(PEOPLE.set_index("id"), index=True, index_label=False, quoting=2), "Row names"),
}


@pytest.mark.parametrize("form", PASSED_OVER)
def test_what_is_passed_over_is_named(form, read):
    content, named = PASSED_OVER[form]
    table = read(content)
    assert_holds(table)
    assert named in " ".join(table.notes) and not table.remarks()[1]


RATINGS = ["Good", "Poor", "Good"] * 13
ALL_DATA = {
    "a rating": csv(PEOPLE.assign(rating=[*RATINGS, "Average"])),
    "a rating in front": csv(PEOPLE.assign(id=[*RATINGS, "Average"])),
    "many ratings": csv(PEOPLE.assign(id=["Average", "Good"] * 20)),
    "an operation": csv(PEOPLE.assign(id=[*RATINGS, "Total hip replacement"])),
    "a name": csv().replace("p39", "Max"),
    "a state": csv().replace("p39", "SD"),
    "a remark of two lines": csv(PEOPLE.assign(remark=['late, "again",\nthen, at, home, by, phone, too', *RATINGS])),
    "aligned columns": PEOPLE.to_string(index=False),
    "spaces around blanks": csv(sep=" "),
    "answers outside the model": csv(PEOPLE.assign(answers=["1,3", "2"] * 20)),
}


@pytest.mark.parametrize("form", ALL_DATA)
def test_data_that_look_odd_are_kept(form, read):
    assert_holds(read(ALL_DATA[form]))


def test_a_category_that_occurs_only_at_the_end_is_kept(read):
    frame = people(300).assign(id=["Good"] * 290 + ["Average"] * 10)
    frame.loc[295, list(NUMBERS)] = frame[list(NUMBERS)][:295].mean().round()
    assert_holds(read(csv(frame)), frame)


def test_a_last_row_with_gaps_or_filled_with_means_is_kept(read):
    assert len(read(csv() + "p40,,,,\n")) == 41
    assert len(read(csv() + f"p40,{NUMBERS.kcal.mean()},{NUMBERS.bmi.mean()},never,140\n")) == 41


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv() + "Total,2000,25,never,120\n", "Row 42 of the file is marked 'Total'"),
        (csv() + line("p40", NUMBERS.sum(), "never"), "holds the sum"),
        (csv() + line("Mean", MEAN) + "Skew,0.1,0.2,,0.3\n", "Row 43.*under a row of summaries"),
        (csv() + "Mean of men,2000,25,never,120\n", "marked 'Mean of men'"),
        (csv() + "Mean,2000,25,never,120\nMean,2500,27,former,130\n", "marked 'Mean'"),
        (csv() + "p40\n", "has 1 cells"),
        (csv().replace("p5,", '"p5,').replace("p9,", 'p9",'), "quote"),
        (csv().replace("p5,", '"p5,').replace("p9,", '"p9,'), "quote"),
        (csv(PEOPLE.assign(r=[*RATINGS, "x"])).replace("Poor", '"Poor', 1), "quote"),
        (csv(PEOPLE.assign(r=[*RATINGS, "x"])).replace("never", "never, ever", 1), "has 7 cells"),
        (under_header("p,high,25,never,120\n"), "'high' in row 2"),
        ("<html><table>", "web page"),
    ],
    ids=range(12),
)
def test_what_is_ambiguous_is_refused(content, message, read):
    with pytest.raises(me.InputError, match=message):
        assert_holds(read(content))


@pytest.mark.parametrize(
    ("separator", "mark", "outside"), [(",", ",", "1,3"), (";", ",", "1,3"), (";", ".", "250.1"), ("\t", ".", "1,3")]
)
def test_a_column_outside_the_model_never_settles_the_decimal_mark(separator, mark, outside, read):
    grouped = PEOPLE.assign(kcal=[f"{n:,}".replace(",", mark) for n in PEOPLE.kcal], bmi=25, sbp=120, other=outside)
    with pytest.raises(me.InputError, match="thousands"):
        read(csv(grouped, sep=separator)).numbers("kcal")
    assert read(decimal=",."[mark == ","]).numbers("kcal").tolist() == PEOPLE.kcal.tolist()


def test_remarks_reach_the_fit(tmp_path):
    (tmp_path / "table.csv").write_text(csv(PEOPLE.fillna(999)) + "* fasting\n")
    with pytest.warns(me.InlaMeWarning, match="'bmi' has 999"):
        fit = me.Model("sbp ~ bmi", tmp_path / "table.csv").fit("builtin")
    assert "fasting" in fit.notes[0]


def test_a_total_in_a_frame_earns_a_warning():
    frame = NUMBERS.copy()
    frame.loc["Total"] = frame.sum()
    table = read_table(frame, named=list(frame))
    assert len(table) == 41 and "'Total' summarises" in table.warnings[0]


def test_only_a_column_of_the_model_is_found_in_another_case(small):
    model = me.Model(
        "Y ~ x",
        small.assign(X=range(60), t=0.5),
        covariates={"x": {"observed": "W1", "error_sd": "T", "errors": "classical"}},
    )
    completed = model.fit("builtin").impute(1)[0]
    assert completed["X"].tolist() == list(range(60)) and "x" in completed
    with pytest.raises(me.InputError, match="no column 'Z'"):
        me.Model("y ~ z + Z", small)


@pytest.fixture
def sheet(tmp_path):
    PEOPLE.to_excel(tmp_path / "book.xlsx", index=False)
    return openpyxl.load_workbook(tmp_path / "book.xlsx").active


def test_a_workbook_with_notes_and_far_cells(sheet, read, tmp_path):
    sheet["H3"], sheet["H50"], sheet["B44"], sheet["XFD1000000"] = "check this", 17, "* per day", "stray"
    sheet["XFD1048576"].number_format = "0.00"
    sheet.parent.save(tmp_path / "book.xlsx")
    table = read(name="book.xlsx")
    assert_holds(table)
    assert all(text in " ".join(table.notes) for text in ("check this", "per day", "stray"))


def test_a_formula_with_no_result_is_not_a_missing_value(sheet, read, tmp_path):
    sheet["C3"] = "=80/1.8^2"
    sheet.parent.save(tmp_path / "book.xlsx")
    with pytest.raises(me.InputError, match=r"'bmi'.*row 3.*without its result"):
        read(name="book.xlsx").is_missing("bmi")


def test_a_zero_that_stands_in_for_a_result_is_not_a_number(sheet, read, tmp_path):
    sheet["C3"] = "=80/1.8^2"
    sheet.parent.save(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "book.xlsx") as book, zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as copy:
        for name in book.namelist():
            copy.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", book.read(name)))
        assert b"</f><v>0</v>" in copy.read("xl/worksheets/sheet1.xml")
    with pytest.raises(me.InputError, match="without its result"):
        read(name="zero.xlsx").numbers("bmi")


def test_numbers_that_a_workbook_holds_as_text(read, tmp_path):
    as_text = PEOPLE.assign(bmi=PEOPLE.bmi.map(lambda x: str(x).replace(".", ",")))
    as_text.to_excel(tmp_path / "book.xlsx", index=False)
    assert_holds(read(name="book.xlsx"))
    as_text.assign(kcal=PEOPLE.kcal.map(lambda x: f"{x / 1000:.3f}")).to_excel(tmp_path / "book.xlsx", index=False)
    with pytest.raises(me.InputError, match="thousands"):
        read(name="book.xlsx").numbers("kcal")


def test_merged_cells_count_for_each_row(sheet, read, tmp_path):
    sheet.merge_cells("D2:D6")
    sheet.parent.save(tmp_path / "book.xlsx")
    assert_holds(read(name="book.xlsx"), PEOPLE.assign(smoking=[*[PEOPLE.smoking[0]] * 5, *PEOPLE.smoking[5:]]))


def test_a_workbook_is_known_by_its_first_bytes(sheet, read, tmp_path):
    book = xlwt.Workbook()
    old = book.add_sheet("data")
    for number, cells in enumerate([list(PEOPLE), *PEOPLE.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            old.write(number, column, "" if cell != cell else cell)
    book.save(tmp_path / "old.xls")
    with zipfile.ZipFile(tmp_path / "old.xls", "a") as theme:
        theme.writestr("theme.xml", "<theme/>")
    shutil.copy(tmp_path / "book.xlsx", tmp_path / "new.xls")
    for table in (read(name="old.xls"), read(name="new.xls"), read(csv(sep="\t"), "text.xls")):
        assert_holds(table)


SMOKING = {1: "never", 2: "former", 3: "current"}
CODED = PEOPLE.assign(smoking=PEOPLE.smoking.map({label: code for code, label in SMOKING.items()}))


def test_stata_integers_with_a_blank_keep_their_labels(read, tmp_path):
    coded = CODED.astype({"smoking": "Int8", "kcal": "Int16"})
    coded.loc[0, ["smoking", "kcal"]], coded.loc[1, "kcal"] = pd.NA, 999
    coded.to_stata(tmp_path / "table.dta", value_labels={"smoking": SMOKING, "kcal": {999: "Refused"}})
    table = read(name="table.dta")
    assert table.is_factor("smoking") and table.factor("smoking").levels == tuple(SMOKING.values())
    with pytest.raises(me.InputError, match="'Refused'"):
        table.numbers("kcal")


@pytest.mark.parametrize("label", ["Refused", "Not measured", "Inapplicable", "-9. Don't know", "Keine Angabe"])
def test_a_code_whose_label_says_it_is_no_value(label, read, tmp_path):
    coded = CODED.assign(smoking=[9, *CODED.smoking[1:]])
    pyreadstat.write_sav(coded, tmp_path / "table.sav", variable_value_labels={"smoking": {**SMOKING, 9: label}})
    with pytest.raises(me.InputError, match=f"row 1 .*{label}"):
        read(name="table.sav").is_factor("smoking")
    kept = me.Model("sbp ~ C(smoking)", tmp_path / "table.sav")
    assert len(kept.priors()) == 5 and "among its categories" in design_of(kept).warnings[0]
    for declared in ([label], {"SMOKING": [label.lower()]}, ["9"]):
        table = read(name="table.sav", missing_values=declared)
        assert table.is_factor("smoking") and table.factor("smoking").levels == tuple(SMOKING.values())
        assert np.flatnonzero(table.is_missing("smoking")).tolist() == [0]


def test_a_transport_file_with_several_data_sets(read, tmp_path):
    def member(frame, name):
        pyreadstat.write_xport(frame, tmp_path / "one.xpt", table_name=name, file_format_version=5)
        return (tmp_path / "one.xpt").read_bytes()

    content = member(PEOPLE[["id"]], "IDS") + member(PEOPLE, "WAVE1")[240:]
    (tmp_path / "table.xpt").write_bytes(content)
    assert_holds(read(name="table.xpt"))
    (tmp_path / "table.xpt").write_bytes(content + member(PEOPLE[:9], "WAVE2")[240:])
    assert_holds(read(name="table.xpt", sheet="wave2"), PEOPLE[:9])
    with pytest.raises(me.InputError, match="several data sets"):
        read(name="table.xpt")


R_WRITES = r"""
d <- read.csv("table.csv")
d$remark <- 'said "no" twice'
write.table(d, "spaces.txt")
write.table(`rownames<-`(d, rev(d$id)), "tabs.txt", sep = "\t", quote = FALSE)
d$smoking <- factor(d$smoking, c("never", "former", "current"))
d$day <- as.Date("2020-01-01") + c(NA, 1:39)
d$sick <- c(NA, d$sbp[-1] > 0)
d$coded <- structure(rep(c(1, 2, 9, 2), 10), labels = c(low = 1, high = 2), na_values = 9, class = "haven_labelled")
d$pair <- cbind(1:40, 1:40)
saveRDS(d, "table.rds")
fit <- lm(sbp ~ bmi, d); helper <- function(x) x; other <- data.frame(a = 1:3)
save(d, fit, helper, other, file = "table.RData", compress = "xz")
saveRDS(1:3, "vector.rds")
"""


@pytest.mark.r
def test_the_files_that_r_writes(read, tmp_path):
    read(csv())
    (tmp_path / "write.R").write_text(R_WRITES)
    subprocess.run(["Rscript", "write.R"], cwd=tmp_path, check=True)
    for name in ("spaces.txt", "tabs.txt", "table.RData", "table.rds"):
        assert_holds(table := read(name=name))
        assert table.frame["remark"][0] == 'said "no" twice'
    assert table.factor("smoking").levels == tuple(SMOKING.values())
    np.testing.assert_array_equal(table.days("day")[0][:2], [np.nan, 18263])
    np.testing.assert_array_equal(table.numbers("sick")[:2], [np.nan, 1])
    assert table.factor("coded").levels == ("low", "high") and table.factor("coded").codes[2] == -1
    with pytest.raises(me.InputError, match="no data frame"):
        read(name="vector.rds")


MANY = people(1500).assign(site=["a", "b", "c"] * 500)


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(limits, "WHOLE_TEXT_BYTES", 0)
    monkeypatch.setattr(limits, "WHOLE_TABLE_CELLS", 0)
    monkeypatch.setattr(text_files, "_FIRST_BLOCK_BYTES", 3000)
    monkeypatch.setattr(text_files, "_BLOCK_BYTES", 5000)


LONG_FORMS = {
    "plain": csv(MANY),
    "quoted": csv(MANY, quoting=1),
    "CRLF": csv(MANY, lineterminator="\r\n"),
    "CR": csv(MANY, lineterminator="\r"),
    "decimal commas": csv(MANY, sep=";", decimal=","),
    "padding": csv(MANY, quoting=2).replace(",", ", "),
    "spaces": csv(MANY, sep=" ", index=True, index_label=False, na_rep="NA"),
    "empty rows": csv(MANY).replace("p700,", "\n,,,,,\np700,"),
    "remarks": csv(MANY.assign(remark=["one,\ntwo", "", "three"] * 500)),
    "a late mark": csv(MANY).replace(f"p703,{MANY.kcal[703]},,", f"p703,{MANY.kcal[703]},?,"),
    "margins": "Title\n" + csv(MANY) + line("Total", MANY[list(NUMBERS)].sum())[:-1] + ",\n\n* fasting\n",
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_a_file_of_many_blocks(form, all_large, read):
    table = read(LONG_FORMS[form])
    assert_holds(table, MANY)
    assert table.position("id") in table.unread
    given = given_frame(Problem(ModelSpec(**KEYS), table))
    assert given["id"].tolist() == MANY["id"].tolist() and given["bmi"].equals(MANY["bmi"])


@pytest.mark.parametrize(
    ("new", "message"),
    [("p700,high,1,never,1,a", "'high' in row 703"), ("p700,1", "Row 703"), ('p700,1,1,never,1,"a', "row 703.*quote")],
)
def test_a_fault_deep_in_a_long_file_is_found(new, message, all_large, read):
    lines = csv(MANY).splitlines()
    with pytest.raises(me.InputError, match=message):
        assert_holds(read("\n".join([*lines[:701], "", new, *lines[702:]])), MANY)


def test_stray_quotes_deep_in_a_long_file_hide_no_rows(all_large, read):
    with pytest.raises(me.InputError, match="quote"):
        read(csv(MANY).replace("p700,", '"p700,').replace("p703,", 'p703",'))


def test_a_row_that_is_empty_only_in_the_model_stays(all_large, read):
    assert len(read(csv(MANY).replace("p700,", "q,,,,,\np700,"))) == 1501


WRITERS = {
    "csv": lambda frame, path: path.write_text(csv(frame)),
    "parquet": pd.DataFrame.to_parquet,
    "sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("ending", WRITERS)
def test_columns_outside_the_model_are_read_when_they_are_needed(ending, all_large, tmp_path):
    path, frame = tmp_path / f"table.{ending}", MANY[:300]
    WRITERS[ending](frame, path)
    model = me.Model(data=path, **KEYS)
    assert model._problem.table.unread == {0, 5}
    assert model._problem.table.take(np.array([4, 2])).factor("site").levels == ("b", "c")
    fit = model.fit("builtin")
    stored = pickle.dumps(fit)
    assert fit.impute(1)[0]["id"].tolist() == frame["id"].tolist()
    WRITERS[ending](frame[::-1], path)
    assert pickle.loads(stored).impute(1)[0]["id"].tolist() == frame["id"].tolist()
    with pytest.warns(me.InlaMeWarning, match="changed or gone"):
        assert fit.impute(1)[0]["id"].isna().all()


def test_a_batch_by_a_column_that_was_not_read(all_large, tmp_path):
    (tmp_path / "table.csv").write_text(csv(MANY[:300]))
    models = {"m": me.Model("sbp ~ kcal", tmp_path / "table.csv")}
    status = me.fit_batch(models, tmp_path / "out", by="site", engine="builtin", jobs=1, progress=False)
    assert status["status"].tolist() == ["done"] * 3
