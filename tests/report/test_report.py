import base64
import html
import os
import re
import shutil
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from sklearn.linear_model import Ridge

from tests.helpers import SETUP, SOME, WHERE, field_data
from zoctn_gpb import ZOCTNGPBoost, backtest, explain, load_backtest, make_model, write_report
from zoctn_gpb.config import read_config
from zoctn_gpb.report import plots
from zoctn_gpb.report.blocks import amount
from zoctn_gpb.report.plots.style import looks

NASTY = ["<script>alert(1)</script>", 'it\'s "$x_{$" \\', "_貸款 Жук"]


@pytest.fixture(scope="module")
def folder(book, tmp_path_factory):
    labels = dict(zip("IPS", NASTY))
    book = book[book["default_year"] >= 2008][::2]
    data = book.rename(columns={"original_upb": NASTY[0], "n_months": NASTY[1]}).assign(
        **{NASTY[2]: book["occupancy"].map(labels)}
    )
    models = {
        NASTY[0]: ZOCTNGPBoost(n_estimators=15, n_neighbors=8, scale="covariates"),
        NASTY[1]: "linear",
        NASTY[2]: "linear_tobit",
    }
    options = {"features": NASTY, "exposure": "upb_at_default", "n_sims": 1000, "resolved": "resolved_date"}
    out = tmp_path_factory.mktemp("report")
    backtest(models, data, **SETUP | options, out=out, description=NASTY[0])
    return out


def headings(path):
    return re.findall("<h2>(.*?)</h2>", path.read_text())


def test_users_text_stays_text_in_the_page_and_its_pictures(folder):
    page = (folder / "report.html").read_text()
    assert "<script" not in page and "The best model is &lt;script&gt;" in page and len(page) < 5e6
    pictures = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall('base64,(.*?)"', page)]
    drawn = {text.strip() for picture in pictures for text in picture.itertext()}
    assert set(NASTY) <= drawn and page.count("<figcaption><strong>") == len(pictures) > 12
    assert {"Verdict", "Open workouts", "Calibration", "Portfolio loss", "Drivers", "Maps", "To reproduce"} <= set(
        headings(folder / "report.html")
    )


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_in_chromium(folder, width):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page, events = chromium.new_page(viewport={"width": width, "height": 800}, offline=True), []
        for event in ("dialog", "pageerror", "console", "requestfailed"):
            page.on(event, lambda happening: events.append(happening))
        page.goto((folder / "report.html").as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert NASTY[0] in page.inner_text("#section-1") and not events
        assert page.pdf().count(b"/Type /Page\n") > 4
        chromium.close()


def test_sections_that_do_not_apply_are_left_out(book, tmp_path):
    class Broken(Ridge):
        def fit(self, X, y):
            raise RuntimeError("no fit")

    backtest({"ridge": Ridge(), "broken": Broken()}, book, **SETUP | {"coords": None, "first_test": 2012}, out=tmp_path)
    expected = [
        "Verdict",
        "Forecast and outcome",
        "Scores",
        "Data",
        "Calibration",
        "Validators&#39; tests",
        "Warnings and failed folds",
        "To reproduce",
    ]
    assert headings(tmp_path / "report.html") == expected
    assert "too few or unsteady" in (tmp_path / "report.html").read_text()
    backtest({"broken": Broken()}, book, **SETUP, out=tmp_path)
    assert "none is ranked" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["linear_spatial", "boost_quasi_bernoulli"])
def test_one_models_report_and_notebook_summary(name, tmp_path):
    X, y, coords, _ = field_data(500, sites=20)
    model = make_model(name, engine="custom").fit(X, y, coords * [1, 1e5, 1e5])
    write_report(model, tmp_path / "page.html", X, coords * [1, 1e5, 1e5])
    assert headings(tmp_path / "page.html") == [
        "Finding",
        "Model",
        "Drivers",
        *["Maps"] * bool(model.gp_),
        "To reproduce",
    ]
    assert "500 rows" in model._repr_mimebundle_()["text/html"]


def test_every_plot_draws_on_the_axes_that_it_is_given(folder, book, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    result, y = load_backtest(folder), book["lgd"]
    model = ZOCTNGPBoost(n_estimators=9, projection="km").fit(book[SOME], y, book[WHERE])
    forecast, found = model.predict_distribution(book[SOME], book[WHERE]), explain(model, book[SOME], book[WHERE])
    months = (book["resolved_date"] - book["default_date"]).dt.days / 30.4
    timed = make_model("linear", period_effect=True).fit(book[SOME], y, time=book["default_year"], workout=months)
    arguments = {
        "period_fan": [timed],
        "lgd_by_months_open": [timed, book[SOME], book[WHERE]],
        "aic_by_window": [result],
        "calibration": [y, forecast.mean()],
        "density_shapes": [],
        "gp_map": [model, 2013, "sd"],
        "lgd_by_period": [y, book["default_year"]],
        "lgd_map": [y, book[["lon", "lat"]]],
        "loan_forecast": [forecast[0], 0.4],
        "parameter_by_fold": [result, "gp_space_range"],
        "pit_qq": [result],
        "pit_residuals": [{"a": np.linspace(0, 1, 50)}],
        "portfolio_bands": [result, NASTY[1], False],
        "response_histogram": [y],
        "rootogram": [y, forecast],
        "scores_by_period": [result, "log_score"],
        "shap_dependence": [found, "occupancy"],
        "shap_summary": [found],
        "shap_waterfall": [found, 3],
    }
    for name in plots.__all__:
        ax = plt.subplots()[1]
        assert getattr(plots, name)(*arguments[name], ax=ax) is ax and ax.has_data() and ax.get_xlabel()
        ax.figure.canvas.draw()
        plt.close("all")
    drawn = plots.gp_map(model)  # back in degrees, with outlines
    np.testing.assert_allclose(
        np.sort(drawn.collections[0].get_offsets()[:, 1]), np.sort(book.groupby("zip3")["lat"].first())
    )
    assert len(drawn.collections) == 2 and drawn.get_aspect() == pytest.approx(1.28, abs=0.03)
    elsewhere = plots.lgd_map(y, book[["lon", "lat"]] * 1000)
    assert len(elsewhere.collections) == 1 and elsewhere.get_aspect() == 1
    line = plots.scores_by_period(result).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.summary("period").loc[NASTY[0], "crps"])
    assert "&lt;script&gt;" in result._repr_html_()
    plt.close("all")


def test_the_papers_fourteen_models_look_different_and_keep_their_looks(pytestconfig):
    names = read_config(pytestconfig.rootpath / "configs/paper.toml")["models"]
    together = pd.DataFrame(looks([*names, "mine", "climatology"])).T
    assert len(names) == 14 and not together.duplicated(["color", "linestyle"]).any()
    assert all(looks([name])[name]["color"] == together["color"][name] for name in names)


def test_the_page_and_the_file_speak_from_the_verdict(folder):
    table, page = load_backtest(folder).verdict(NASTY[0]), html.unescape((folder / "report.html").read_text())
    assert all(sentence in page.split('section-2">\n')[0] for sentence in table["sentence"])
    assert list(pd.read_csv(folder / "verdict.csv")["sentence"][: len(table)]) == list(table["sentence"])
    assert [amount(value) for value in (441_083_866, 999_700, -1500, 0.25)] == ["441 m", "1.00 m", "-1.50 k", "0.25"]


def test_a_slice_of_an_explanation_keeps_its_units_and_a_yes_or_no_is_two_groups():
    X, y, _, _ = field_data(300, sites=3)
    X["v"] = X["v"] > 0
    found = explain(make_model("linear").fit(X, y), X, units="lgd")
    assert plots.shap_summary(found[10:60]).get_xlabel() == "SHAP value (LGD points)" and found[10:60].rows[0] == 10
    one, same = ([bar.get_width() for bar in plots.shap_waterfall(*own).patches] for own in ([found[3]], [found, 3]))
    assert one == same and sum(one) == pytest.approx(100 * found.values[3].sum())
    assert [label.get_text() for label in plots.shap_dependence(found, "v").get_xticklabels()] == ["no", "yes"]
    plt.close("all")
