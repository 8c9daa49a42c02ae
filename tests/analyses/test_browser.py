"""The report in a real browser, at the widths of a desktop and a phone."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from support import FEATURES, fit_quietly, replicated

pytestmark = [pytest.mark.browser, pytest.mark.thorough]

SCREENS = {"desktop": (1280, 720), "phone": (360, 640)}
HOSTILE = ["<img src=x onerror=alert(1)>", '"><script>document.title=1</script>', "</style></svg><b>血圧", "w" * 90]

# Whatever sticks out of the page or of its cell, other than into a box that scrolls.
OVERFLOWING = """
const page = document.documentElement;
return [...document.body.querySelectorAll("*")].filter(each => {
    const box = each.getBoundingClientRect();
    if (!box.width || each.closest(".scrolls") && !each.matches(".scrolls")) return false;
    const spills = each.matches("td:not(.picture), th:not(.picture)") && each.scrollWidth > each.clientWidth + 1;
    return spills || box.left < 0 || box.right > page.clientWidth;
}).map(each => each.outerHTML.slice(0, 120));
"""
OVERLAPPING_TICKS = """
return [...document.querySelectorAll(".ticks span + span")].filter(each =>
    each.getBoundingClientRect().left < each.previousElementSibling.getBoundingClientRect().right
).map(each => each.parentElement.textContent);
"""


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs Debian's chromium and chromium-driver, or the like"
        )
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    # Chromium's sandbox refuses to run as root, which CI is.
    for flag in ("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "localhost,127.0.0.1")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
            yield opened


def one_covariate(study):
    priors = {"shape": me.Gamma(1, 1)}  # it has no such parameter, so it warns
    return replicated(study, "case ~ x", family="binomial", priors=priors)


def many_covariates(study):
    """In units from millionths to millions, with one effect far more precise than it is large."""
    rng = np.random.default_rng(1)
    values = rng.standard_normal((300, 25))
    data = pd.DataFrame(values * 10.0 ** np.linspace(-6, 6, 25)).add_prefix("covariate_number_")
    formula = "y ~ " + " + ".join(data)
    data["y"] = 200 * values[:, 3] + rng.standard_normal(300)
    data.iloc[:30, 0] = np.nan
    return me.Model(formula, data, covariates={data.columns[0]: {}})


def hostile_names(study):
    data = study[["y", "w1", "z", "group"]].set_axis(HOSTILE, axis=1)
    data[HOSTILE[3]] = data[HOSTILE[3]].replace({"b": "<i>b</i>"})
    keys = {HOSTILE[1]: {"errors": "classical", "error_sd": 5}}
    return me.Model("`{}` ~ `{}` + `{}` + `{}`".format(*HOSTILE), data, covariates=keys)


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, study, fits = tmp_path_factory.mktemp("reports"), pd.read_csv(FEATURES / "study.csv"), {}
    for make in (one_covariate, many_covariates, hostile_names):
        fit, path = fit_quietly(make(study)), folder / f"{make.__name__}.html"
        fit.report(path)
        fits[make.__name__] = fit, path.as_uri()
    return fits


@pytest.fixture(params=SCREENS)
def show(request, browser, reports):
    """Opens a report, and returns its fit."""
    width, height = SCREENS[request.param]
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def opened(name):
        browser.get(reports[name][1])
        return reports[name][0]

    return opened


def on_first_screen(browser, selector):
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter(each => each.checkVisibility() && each.getBoundingClientRect().bottom <= innerHeight)
        .map(each => each.textContent)"""
    return [" ".join(text.split()) for text in browser.execute_script(script, selector)]


def test_the_first_screen_has_the_answer(browser, show):
    fit = show("one_covariate")
    assert on_first_screen(browser, "h1") == ["Odds ratios for case"]
    assert "events" in on_first_screen(browser, "header p")[0]
    assert on_first_screen(browser, ".effects tbody th") == ["x per 10"]
    assert on_first_screen(browser, ".estimate") == fit.table().iloc[0, 2:].tolist()
    assert "The correction moves x from" in on_first_screen(browser, ".change")[0]
    assert on_first_screen(browser, "a[href='#warnings']")
    sections = [each.get_attribute("id") for each in browser.find_elements("css selector", "section")]
    assert sections == [
        "effects",
        "warnings",
        "second",
        "data",
        "reliability",
        "imputed",
        "curves",
        "checks",
        "methods",
        "details",
    ]
    assert "tau_classical" not in browser.find_element("css selector", "body").text


def test_many_covariates_start_on_the_first_screen_and_no_interval_is_a_dot(browser, show):
    show("many_covariates")
    assert len(on_first_screen(browser, ".estimate.corrected")) >= 3
    lines = "return [...document.querySelectorAll('.forest .corrected line')].map(each => each.getBBox().width)"
    widths = browser.execute_script(lines)
    assert len(widths) == 25 and min(widths) > 10


@pytest.mark.parametrize("name", ["one_covariate", "many_covariates", "hostile_names"])
def test_nothing_overflows_even_when_unfolded(browser, show, name):
    show(name)
    browser.execute_script("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert browser.execute_script(OVERFLOWING) == []
    assert browser.execute_script(OVERLAPPING_TICKS) == []
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_the_users_text_stays_text(browser, show):
    show("hostile_names")
    assert not browser.find_elements("css selector", "script, img, i, th b, p b, [onerror]")
    assert browser.title == f"Differences for {HOSTILE[0]}"
    names = [each.text for each in browser.find_elements("css selector", ".effects tbody th")]
    assert all(any(name in text for text in names) for name in (*HOSTILE[1:], "<i>b</i>"))
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
