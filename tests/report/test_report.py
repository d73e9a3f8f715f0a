"""The report is safe and complete, and every plot draws where it is told to."""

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

# These would break HTML, matplotlib's formulas and its legends, or need another font.
HOSTILE_NAMES = ["<script>alert(1)</script>", 'it\'s "$x_{$" \\', "_貸款 Жук"]


@pytest.fixture(scope="module")
def folder(book, tmp_path_factory):
    """Return the folder of a backtest whose models, features and categories all have hostile names."""
    labels = dict(zip("IPS", HOSTILE_NAMES))
    book = book[book["default_year"] >= 2008][::2]
    data = book.rename(columns={"original_upb": HOSTILE_NAMES[0], "n_months": HOSTILE_NAMES[1]}).assign(
        **{HOSTILE_NAMES[2]: book["occupancy"].map(labels)}
    )
    models = {
        HOSTILE_NAMES[0]: ZOCTNGPBoost(n_estimators=15, n_neighbors=8, scale="covariates"),
        HOSTILE_NAMES[1]: "linear",
        HOSTILE_NAMES[2]: "linear_tobit",
    }
    options = {"features": HOSTILE_NAMES, "exposure": "upb_at_default", "n_sims": 1000, "resolved": "resolved_date"}
    out = tmp_path_factory.mktemp("report")
    backtest(models, data, **SETUP | options, out=out, description=HOSTILE_NAMES[0])
    return out


def headings(path):
    return re.findall("<h2>(.*?)</h2>", path.read_text())


def test_users_text_stays_text_in_the_page_and_its_pictures(folder):
    page = (folder / "report.html").read_text()
    assert "<script" not in page and "The best model is &lt;script&gt;" in page and len(page) < 5e6
    pictures = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall('base64,(.*?)"', page)]
    drawn = {text.strip() for picture in pictures for text in picture.itertext()}
    assert set(HOSTILE_NAMES) <= drawn and page.count("<figcaption><strong>") == len(pictures) > 12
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
        page = chromium.new_page(viewport={"width": width, "height": 800}, offline=True)
        events = []
        for event in ("dialog", "pageerror", "console", "requestfailed"):
            page.on(event, lambda happening: events.append(happening))
        page.goto((folder / "report.html").as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert HOSTILE_NAMES[0] in page.inner_text("#section-1") and not events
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
    result = load_backtest(folder)
    y = book["lgd"]
    model = ZOCTNGPBoost(n_estimators=9, projection="km").fit(book[SOME], y, book[WHERE])
    forecast = model.predict_distribution(book[SOME], book[WHERE])
    explanation = explain(model, book[SOME], book[WHERE])
    months = (book["resolved_date"] - book["default_date"]).dt.days / 30.4
    model_with_time = make_model("linear", period_effect=True).fit(
        book[SOME], y, time=book["default_year"], workout=months
    )
    arguments = {
        "period_fan": [model_with_time],
        "lgd_by_months_open": [model_with_time, book[SOME], book[WHERE]],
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
        "portfolio_bands": [result, HOSTILE_NAMES[1], False],
        "random_effects": [make_model("linear", random_effects=["occupancy"]).fit(book[["occupancy"]], y)],
        "response_histogram": [y],
        "rootogram": [y, forecast],
        "scorecard_points": [make_model("scorecard").fit(book[SOME], y), "ltv_at_default"],
        "scores_by_period": [result, "log_score"],
        "shap_dependence": [explanation, "occupancy"],
        "shap_summary": [explanation],
        "shap_waterfall": [explanation, 3],
    }
    for name in plots.__all__:
        ax = plt.subplots()[1]
        assert getattr(plots, name)(*arguments[name], ax=ax) is ax and ax.has_data() and ax.get_xlabel()
        ax.figure.canvas.draw()
        plt.close("all")
    us_map = plots.gp_map(model)  # The projected places are shown in degrees again, with state outlines.
    np.testing.assert_allclose(
        np.sort(us_map.collections[0].get_offsets()[:, 1]), np.sort(book.groupby("zip3")["lat"].first())
    )
    assert len(us_map.collections) == 2 and us_map.get_aspect() == pytest.approx(1.28, abs=0.03)
    elsewhere = plots.lgd_map(y, book[["lon", "lat"]] * 1000)
    assert len(elsewhere.collections) == 1 and elsewhere.get_aspect() == 1
    line = plots.scores_by_period(result).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.summary("period").loc[HOSTILE_NAMES[0], "crps"])
    assert "&lt;script&gt;" in result._repr_html_()
    plt.close("all")


def test_the_papers_fourteen_models_look_different_and_keep_their_looks(pytestconfig):
    names = read_config(pytestconfig.rootpath / "configs/paper.toml")["models"]
    together = pd.DataFrame(looks([*names, "mine", "climatology"])).T
    assert len(names) == 14 and not together.duplicated(["color", "linestyle"]).any()
    assert all(looks([name])[name]["color"] == together["color"][name] for name in names)


def test_the_page_and_the_csv_file_hold_the_verdicts_sentences(folder):
    table = load_backtest(folder).verdict(HOSTILE_NAMES[0])
    page = html.unescape((folder / "report.html").read_text())
    assert all(sentence in page.split('section-2">\n')[0] for sentence in table["sentence"])
    assert list(pd.read_csv(folder / "verdict.csv")["sentence"][: len(table)]) == list(table["sentence"])
    assert [amount(value) for value in (441_083_866, 999_700, -1500, 0.25)] == ["441 m", "1.00 m", "-1.50 k", "0.25"]


def test_a_slice_of_an_explanation_keeps_its_units_and_a_yes_or_no_is_two_groups():
    X, y, _, _ = field_data(300, sites=3)
    X["v"] = X["v"] > 0
    explanation = explain(make_model("linear").fit(X, y), X, units="lgd")
    assert (
        plots.shap_summary(explanation[10:60]).get_xlabel() == "SHAP value (LGD points)"
        and explanation[10:60].rows[0] == 10
    )
    steps_of_slice = [bar.get_width() for bar in plots.shap_waterfall(explanation[3]).patches]
    steps_of_row = [bar.get_width() for bar in plots.shap_waterfall(explanation, 3).patches]
    assert steps_of_slice == steps_of_row
    assert sum(steps_of_slice) == pytest.approx(100 * explanation.values[3].sum())
    assert [label.get_text() for label in plots.shap_dependence(explanation, "v").get_xticklabels()] == ["no", "yes"]
    plt.close("all")
