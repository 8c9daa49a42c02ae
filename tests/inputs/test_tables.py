"""Each way of saving a table must give the design of the clean file."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import inla_me as me
from inla_me import limits
from support import DATA, design_of, replicated

FORMULA = "sick ~ x + z + g"


def stack_of(data, formula=FORMULA, **keys):
    return replicated(data, formula, family="binomial", **keys).stack().drop(columns="row")


@pytest.fixture
def table(small):
    return small.assign(g=small.g.map({"a": "None", "b": "café", "c": "öl"}))


@pytest.fixture
def same(table, tmp_path):
    table.to_csv(tmp_path / "clean.csv", index=False)
    clean = stack_of(tmp_path / "clean.csv")
    assert "beta[g[T.café]]" in clean and "beta[g[T.öl]]" in clean

    def check(data, **keys):
        pd.testing.assert_frame_equal(stack_of(data, **keys), clean)

    return check


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def words(table, *spellings):
    return table.assign(sick=[spellings[at % len(spellings)][value] for at, value in enumerate(table.sick)])


TEXT_FORMS = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "Windows-1252": lambda t: text(t).encode("cp1252"),
    "decomposed accents": lambda t: text(t).replace("é", "e\u0301").encode(),
    "gzip": lambda t: gzip.compress(text(t, sep="\t").encode()),
    "decimal commas": lambda t: text(t, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda t: text(t, decimal=",").encode(),
    "semicolons": lambda t: text(t, sep=";").encode(),
    "Excel's hint": lambda t: ("sep=;\n" + text(t, sep=";", decimal=",")).encode(),
    "CRLF": lambda t: text(t, lineterminator="\r\n").encode(),
    "CR": lambda t: text(t, lineterminator="\r").encode(),
    "titles": lambda t: ("Our study, wave 2\nExported,2020,,,,,\n\n" + text(t)).encode(),
    "empty rows and columns": lambda t: "\n,,,,,,,,\n\n".join(f",{line}," for line in text(t).splitlines()).encode(),
    "padded cells": lambda t: text(t).replace(",", " ,\u00a0 ").encode(),
    "index column": lambda t: text(t, index=True).encode(),
    "row names": lambda t: text(t, index=True, index_label=False).encode(),
    "a note of two lines": lambda t: text(t.assign(note="first,\nsecond")).encode(),
    "unused duplicate headers": lambda t: text(t.rename(columns={"y": "t"})).encode(),
    "yes and no": lambda t: text(words(t, ("no", "yes"), ("No", "YES"))).encode(),
    "true and false": lambda t: text(words(t, ("FALSE", "TRUE"), ("false", "True"))).encode(),
    **{
        f"missing as {code}": lambda t, code=code: text(t, na_rep=code).encode()
        for code in ["NA", "NaN", "N/A", "NULL", ".", "#N/A", " "]
    },
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_files(form, table, same, tmp_path):
    (tmp_path / "table.csv").write_bytes(TEXT_FORMS[form](table))
    same(tmp_path / "table.csv")


@pytest.mark.parametrize("declared", [[-99], "-99.0", {"w1": [-99], "w2": ["-99"]}])
def test_declared_missing_codes(declared, table, same, tmp_path):
    (tmp_path / "table.csv").write_text(text(table, na_rep="-99"), encoding="utf-8")
    same(tmp_path / "table.csv", missing_values=declared)
    same(table.fillna(-99), missing_values=declared)


def test_excel(table, same, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["a codebook"]}).to_excel(book, sheet_name="notes")
        table.to_excel(book, sheet_name="wave 1", startrow=3, startcol=1, na_rep="#N/A")
        book.sheets["wave 1"]["A1"] = "Our study"
    same(tmp_path / "book.xlsx")
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        table.head(30).to_excel(book, sheet_name="wave 2")
    same(tmp_path / "book.xlsx", sheet="wave 1")
    with pytest.raises(me.InputError, match="several sheets"):
        same(tmp_path / "book.xlsx")
    with pytest.raises(me.InputError, match="Did you mean 'wave 1'"):
        same(tmp_path / "book.xlsx", sheet="wave1")


def test_old_excel(table, same, tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for number, cells in enumerate([list(table), *table.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(number, column, "" if cell != cell else cell)
    book.save(tmp_path / "book.xls")
    same(tmp_path / "book.xls")


def test_an_excel_error_cell_is_not_a_missing_value(table, tmp_path):
    table.to_excel(tmp_path / "book.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book.active["B3"] = "#DIV/0!"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(me.InputError, match="'w1' has '#DIV/0!' in row 3"):
        stack_of(tmp_path / "book.xlsx")


def test_parquet_and_xport(table, same, tmp_path):
    table.to_parquet(tmp_path / "table.parquet")
    same(tmp_path / "table.parquet")
    pyreadstat.write_xport(table, tmp_path / "table.xpt")
    same(tmp_path / "table.xpt")


def test_sas():
    clean = pd.read_csv(DATA / "tables/clinics.csv").head(60)
    stacks = [replicated(data, "y ~ x + z + clinic").stack() for data in (DATA / "tables/clinics.sas7bdat", clean)]
    pd.testing.assert_frame_equal(*stacks)


def test_spss_with_labels_and_missing_codes(table, same, tmp_path):
    coded = table.assign(g=table.g.map({"None": 1, "café": 2, "öl": 3}), sick=2 - table.sick).fillna(999)
    labels = {"g": {1: "None", 2: "café", 3: "öl"}, "sick": {1: "Yes", 2: "No"}, "w2": {999: "refused"}}
    pyreadstat.write_sav(
        coded, tmp_path / "table.sav", variable_value_labels=labels, missing_ranges={"w1": [999], "w2": [999]}
    )
    same(tmp_path / "table.sav")


def test_stata_with_extended_missing_codes(table, same, tmp_path):
    coded = table.assign(w2=table.w2.astype(object).where(table.w2.notna(), "a"))
    pyreadstat.write_dta(coded, tmp_path / "table.dta", missing_user_values={"w2": ["a"]})
    same(tmp_path / "table.dta")


FRAME_FORMS = {
    "nullable": lambda t: t.convert_dtypes(),
    "Arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda t: t.assign(g=pd.Categorical(t.g, ["None", "unused", "café", "öl"])),
    "Arrow categorical": lambda t: pl.from_pandas(t.astype({"g": "category"})).to_pandas(
        use_pyarrow_extension_array=True
    ),
    "boolean": lambda t: t.astype({"sick": "boolean"}),
    "objects": lambda t: t.astype(object).where(t.notna(), None),
    "repeated index": lambda t: t.set_axis(["a", "b"] * 30),
    "two-level index": lambda t: t.set_axis(pd.MultiIndex.from_product([range(6), range(10, 0, -1)])),
    "polars": pl.from_pandas,
    "lazy polars": lambda t: pl.from_pandas(t).lazy().cast({"g": pl.Categorical}),
}


@pytest.mark.parametrize("form", FRAME_FORMS)
def test_frames(form, table, same):
    frame = FRAME_FORMS[form](table)
    before = frame.copy(deep=True) if isinstance(frame, pd.DataFrame) else None
    same(frame)
    if before is not None:
        copy = replicated(frame, FORMULA, family="binomial").fit("builtin").impute(1)[0]
        assert copy.index.equals(before.index)
        pd.testing.assert_frame_equal(frame, before)


def test_later_edits_to_the_frame_do_not_reach_the_model(small):
    model = replicated(small)
    before = model.fit("builtin").impute(1)[0]
    small.loc[:, "z"] = 0.0
    pd.testing.assert_frame_equal(model.fit("builtin").impute(1)[0], before)


@pytest.mark.parametrize("value", ["1,234", "<0.5 mg", "high", "1.2.3", "5 mg", "1_000", "2020-01-02"])
@pytest.mark.parametrize("column", ["z", "w1", "sick"])
def test_an_ambiguous_cell_is_shown_with_its_column_and_row(column, value, table, tmp_path):
    spoiled = table.astype({column: object})
    spoiled.loc[5, column] = value
    (tmp_path / "table.csv").write_text(text(spoiled), encoding="utf-8")
    with pytest.raises(me.InputError, match=f"Column '{column}' has '{value}' in row 7"):
        stack_of(tmp_path / "table.csv")
    with pytest.raises(me.InputError, match=f"Column '{column}' has '{value}' in the row with index 5"):
        stack_of(spoiled)


@pytest.mark.parametrize("mark", [",", "."])
def test_a_column_that_could_all_be_thousands_needs_the_decimal_mark(mark, tmp_path):
    (tmp_path / "table.csv").write_text("y;z\n" + "".join(f"{n % 3};{n}{mark}{n}50\n" for n in range(1, 9)))
    with pytest.raises(me.InputError, match="decimal"):
        me.Model("y ~ z", tmp_path / "table.csv")
    assert me.Model("y ~ z", tmp_path / "table.csv", decimal=mark)._problem.table.numbers("z")[0] == 1.15


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.replace("y,w1", "z,w1"), "'z' is a duplicate"),
        (lambda s: s + "1.5,2\n", "Row 62.*has 2 cells"),
        (lambda s: s.replace("café", "caf,é", 1), "has 8 cells, but the header has 7"),
        (lambda s: s.replace("café", '"café', 1), "quote"),
        (lambda s: s.split("\n")[0], "no rows"),
        (lambda s: "", "no rows"),
    ],
)
def test_a_damaged_file_is_refused(spoil, message, table, tmp_path):
    (tmp_path / "table.csv").write_text(spoil(text(table)), encoding="utf-8")
    with pytest.raises(me.InputError, match=message):
        stack_of(tmp_path / "table.csv")


def test_identifiers_that_look_like_numbers_stay_apart(small):
    for labels in (["1.1", "1.10", "2"], ["007", "7", "8"]):
        design = design_of(me.Model("y ~ (1 | id)", small.assign(id=labels * 20)))
        assert design.fields[0].size == 3 and "spacing or zeros tell these apart" in design.warnings[0]
    model = me.Model("y ~ (1 | id)", small.assign(id=[2**60, 2**60 + 1, 2**60 + 2] * 20))
    assert design_of(model).fields[0].size == 3


def test_a_group_is_recognised_however_its_number_is_spelt(study):
    padded = study.assign(clinic=study.clinic.map("{:03d}".format))
    fit = me.Model("y_crossed ~ z + (1 | clinic)", padded).fit("builtin")
    pd.testing.assert_frame_equal(fit.predict(study.head(5)), fit.predict(padded.head(5)))


@pytest.mark.parametrize(
    "encode",
    [
        lambda s: s.replace("café", "город").replace("öl", "c").encode("cp1251"),
        lambda s: s.replace("café", "城市").replace("öl", "c").encode("gbk"),
        lambda s: s.encode().replace(b"None", b"N\xf6ne", 1),
    ],
)
def test_another_encoding_is_refused_not_garbled(encode, table, tmp_path):
    (tmp_path / "table.csv").write_bytes(encode(text(table)))
    with pytest.raises(me.InputError, match="Save it as UTF-8"):
        stack_of(tmp_path / "table.csv")


def test_a_code_that_is_only_labelled_as_missing_must_be_declared(table, same, tmp_path):
    pyreadstat.write_dta(
        table.fillna({"w2": -9}), tmp_path / "table.dta", variable_value_labels={"w2": {-9: "Refused"}}
    )
    with pytest.raises(me.InputError, match=r"'w2' has -9.*'Refused'"):
        same(tmp_path / "table.dta")
    same(tmp_path / "table.dta", missing_values=-9)


def test_limits(small, tmp_path, monkeypatch):
    many = pd.DataFrame(
        {"y": np.arange(50_000.0), "id": [f"p{n}" for n in range(50_000)], "k": np.arange(50_000) % 150}
    )
    with pytest.raises(me.InputError, match=r"50,000 categories.*\(1 \| id\)"):
        me.Model("y ~ id", many)
    with pytest.raises(me.InputError, match="22,500 columns"):
        me.Model("y ~ C(k) * C(j)", many.assign(j=many.k))
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"0" * 2**22))
    with pytest.raises(me.InputError, match="a line of over 4 MiB"):
        me.Model("y ~ z", tmp_path / "bomb.csv.gz")
    monkeypatch.setattr(limits, "TEXT_BYTES", 2**20)
    with pytest.raises(me.InputError, match="over the limit of 1 MiB"):
        me.Model("y ~ z", tmp_path / "bomb.csv.gz")
    monkeypatch.setattr(limits, "ROWS", 59)
    with pytest.raises(me.InputError, match="the limit is 59"):
        me.Model("y ~ z", small)


CLEAN = (DATA / "tables/clinics.csv").read_bytes()[:900].rpartition(b"\n")[0]
EDITS = st.lists(
    st.tuples(
        st.integers(0, len(CLEAN)),
        st.integers(0, 12),
        st.binary(max_size=3) | st.sampled_from([*(bytes([c]) for c in b'\n\r,;"\t.-e '), b"inf", b"1e999", b"NA"]),
    ),
    max_size=4,
)


@pytest.mark.thorough
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(EDITS)
def test_any_edit_of_a_text_file_ends_in_a_model_or_our_error(tmp_path, edits):
    content = CLEAN
    for at, length, new in edits:
        content = content[:at] + new + content[at + length :]
    (tmp_path / "table.csv").write_bytes(content)
    try:
        design = design_of(replicated(tmp_path / "table.csv", "y ~ x + z + clinic"))
    except me.InputError as error:
        assert 0 < len(str(error)) < 1000
    else:
        assert np.isfinite(design.outcome.predictor.columns).all()


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["xlsx", "xls", "parquet", "sav", "dta", "sas7bdat", "xpt", "rds", "csv.gz"]),
    st.binary(max_size=200),
)
def test_any_bytes_under_any_ending_end_in_our_error(tmp_path, ending, content):
    (tmp_path / f"table.{ending}").write_bytes(content)
    with pytest.raises(me.InputError):
        replicated(tmp_path / f"table.{ending}")


def test_what_is_no_table_is_refused():
    for data in (None, {"y": [1]}, io.StringIO("y\n1")):
        with pytest.raises(me.InputError, match="pandas or polars frame, or a path"):
            me.Model("y ~ 1", data)
