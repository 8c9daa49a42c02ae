"""Model files: their spellings, their schema, and that they are only data."""

import json

import jsonschema
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import inla_me as me
from inla_me.spec.schema import json_schema
from support import CASES, ROOT, design_of, feature_examples, reference_keys, replicated

TEXT = """\
# é
data: table.csv
formula: y ~ x + z
covariates:
  x:
    observed: [w1, w2]
    errors: [classical]
priors:
  beta: {dist: normal, mean: 0, sd: 1e3}
  tau_classical[x]: {dist: gamma, shape: 1, rate: 1e-6}
"""


@pytest.fixture
def read(small, tmp_path):
    small.assign(no=small.w1, on=small.w2, null=small.z, **{"2019": small.t}).to_csv(
        tmp_path / "table.csv", index=False
    )

    def read(content):
        (tmp_path / "model.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return me.Model.from_yaml(tmp_path / "model.yaml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_says_the_same_as_python(encoding, ending, read, small):
    priors = {"beta": me.Normal(mean=0, sd=1000), "tau_classical[x]": me.Gamma(shape=1, rate=1e-6)}
    covariates = {"x": me.Covariate(observed=["w1", "w2"], errors=["classical"])}
    expected = me.Model("y ~ x + z", small, covariates=covariates, priors=priors)
    assert read(TEXT.replace("\n", ending).encode(encoding)).r_script() == expected.r_script()


def test_our_own_words_may_have_any_case(read):
    shouted = TEXT.replace("classical]", "Classical]").replace("normal", "NORMAL") + "family: Gaussian\n"
    assert read(shouted).r_script() == read(TEXT).r_script()


def test_words_and_numbers_can_be_column_names(read):
    model = read(
        "data: table.csv\nformula: y ~ null + no\ncovariates:\n"
        "  no: {observed: [no, on, 2019], errors: classical, imputation: 1}\n  null:\n"
    )
    assert set(model.stack()["reading"].dropna()) == {"no", "on", "2019", "null"}


def test_no_break_spaces_from_a_web_page(read):
    assert read(TEXT.replace("  ", "\xa0\xa0").replace(": ", ":\xa0")).r_script() == read(TEXT).r_script()


def test_anchors_and_merges(read):
    model = read(TEXT.replace("beta: {", "beta: &wide {") + "  alpha: {<<: *wide, sd: 7}\n")
    assert "Normal(mean=0, sd=7)" in list(model.priors()["prior"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("covariates:", "covariate:", "Did you mean 'covariates'"),
        ("observed:", "observd:", "covariates.x.observd.*Did you mean 'observed'"),
        ("[classical]", "[clasical]", "Did you mean 'classical'"),
        ("w2]", "w_2]", "Did you mean 'w2'"),
        ("# é", "family: gausian", "Did you mean 'gaussian'"),
        ("# é", "family: nmix", "needs columns or settings"),
        ("dist: normal", "dist: norml", "Did you mean 'normal'"),
        ("rate:", "rte:", "Did you mean 'rate'"),
        ("tau_classical[x]", "tau_clasical[x]", r"Did you mean 'tau_classical\[x\]'"),
        ("table.csv", "tabel.csv", "Did you mean 'table.csv'"),
        ("# é", "formula: y ~ z", "line 3: the key 'formula' appears twice"),
        ("sd: 1e3", "sd: -1", "sd must be a positive number"),
        ("sd: 1e3", "sd: .nan", "priors.beta.sd"),
        ("{dist: normal, mean: 0, sd: 1e3}", "5", "a prior is written like"),
        ("{dist: normal, mean: 0, sd: 1e3}", "{dist: gamma, shape: 1, rate: 1}", "cannot take a gamma prior"),
        ("{dist: gamma, shape: 1, rate: 1e-6}", "{dist: fixed, value: 1}", "give its sd"),
        ("formula: y ~ x + z", "", "formula: this key is required"),
        ("data: table.csv", "", "names no data"),
        ("    observed", "\tobserved", "line 6: not valid YAML"),
        ("table.csv", "!!python/object/apply:os.getcwd []", "tag.*is not allowed"),
        ("# é", "a: &a [*a]", "nests too deeply"),
        ("# é", "#" * 2**20, "over the limit"),
        (
            "# é",
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "aliases expand too far",
        ),
        ("# é", f"a: &a {'x' * 50_000}\nb: [{'*a,' * 100}]", "aliases expand too far"),
        ("# é", f"a: &a {'x' * 50_000}\nb: [{'{*a : 1},' * 100}]", "aliases expand too far"),
        ("x + z", f"x + ({' + '.join(f'x{n}' for n in range(30))})^6 + 01", "far over 500 terms"),
        ("x + z", f"x + ({' + '.join(f'x{n}' for n in range(30))})^06 {'+z' * 1500}", "far over 500 terms"),
        ("# é", f"a: [{'1,' * 200_001}]", "over 200,000 values"),
        ("# é", f"a: {'[' * 500}", "nests too deeply"),
        (TEXT, "- just\n- a list", "holds keys"),
    ],
    ids=lambda value: value[:25],
)
def test_a_mistake_is_named(old, new, message, read):
    with pytest.raises(me.InputError, match=message):
        read(TEXT.replace(old, new))


def test_python_objects_explain_their_mistakes_too():
    with pytest.raises(me.InputError, match="Did you mean 'errors'"):
        me.Covariate(error="classical")
    with pytest.raises(me.InputError, match="rate must be a positive"):
        me.Gamma(1, 0)


def test_a_prior_for_a_kind_that_the_model_lacks_is_a_warning(small):
    with pytest.warns(me.InlaMeWarning, match="'tau_berkson' is not used"):
        replicated(small, priors={"tau_berkson": me.Gamma(1, 1)}).fit("builtin")


def test_the_more_specific_prior_wins(small):
    priors = {
        "beta[ z ]": me.Normal(1, 2),
        "beta": me.Normal(0, 3),
        "alpha": me.Normal(0, 4),
        "alpha[x,z]": me.Normal(0, 5),
    }
    sds = {
        each.name: each.prior.sd
        for each in design_of(replicated(small, priors=priors)).parameters
        if each.support == "real"
    }
    assert sds == {"beta[Intercept]": 3, "beta[x]": 3, "beta[z]": 2, "alpha[x, Intercept]": 4, "alpha[x, z]": 5}


@pytest.mark.thorough
def test_the_published_schema_is_current_and_admits_every_example():
    schema = json.loads((ROOT / "docs/model.schema.json").read_text())
    assert schema == json_schema()
    for keys in [*map(reference_keys, CASES), *map(yaml.safe_load, feature_examples().values())]:
        jsonschema.validate(keys, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"formula": "y ~ x", "covariates": {"x": {"errors": "clasical"}}}, schema)


PIECES = st.sampled_from([*"\n\t:-[]{}&*!|>'\"#,~`()+^%", "  ", "null", "1e999", "x", "log(", "surv(", "\0", "<<: "])


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 8), PIECES | st.text(max_size=3)), max_size=3))
def test_any_edit_ends_in_a_model_or_our_error(read, edits):
    content = TEXT
    for at, length, new in edits:
        content = content[:at] + new + content[at + length :]
    try:
        assert len(read(content).priors())
    except me.InputError as error:
        assert 0 < len(str(error)) < 2000
