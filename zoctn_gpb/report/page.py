"""The report: one HTML file that needs no network and runs no script."""

from typing import Any

from zoctn_gpb import __version__, _files
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError, collect_warnings


def write_report(
    subject: Any,
    path: PathArg,
    X: Any = None,
    coords: Any = None,
    *,
    time: Any = None,
    description: str = "",
    max_rows: int = 2000,
) -> None:
    """Write the report of a backtest's result, a calibration or a monitoring; or of a fitted model on the loans `X`.

    `description` is a line about the data for the top of the page. SHAP values are of at most `max_rows` loans.
    """
    import jinja2

    from zoctn_gpb.backtesting.result import BacktestResult
    from zoctn_gpb.models.base import fitted_model
    from zoctn_gpb.regulatory.calibrated import Calibration
    from zoctn_gpb.regulatory.monitoring import Monitoring
    from zoctn_gpb.report import backtest_sections, model_sections, regulatory_sections
    from zoctn_gpb.report.blocks import Text, facts

    _files.check_outputs([path])
    if isinstance(subject, BacktestResult):
        title, sections = "LGD backtest", backtest_sections.sections(subject, max_rows)
        description = description or subject.config["description"]
    elif isinstance(subject, Calibration):
        title, sections = "LGD calibration", regulatory_sections.calibration(subject)
    elif isinstance(subject, Monitoring):
        title, sections = "LGD monitoring", regulatory_sections.monitoring(subject)
    else:
        encoder = fitted_model(subject).encoder
        if X is None:
            raise InputError("A model's report explains its forecasts for some loans. Pass them as X.")
        with collect_warnings() as doubts:
            encoder.read(X, coords, time=time)
        headline, drivers = model_sections.drivers(subject, X, coords, time, max_rows, "the model")
        title, sections = (
            "LGD model",
            {
                "Finding": [Text(headline), *(Text(doubt, alert=True) for doubt in doubts)],
                "Model": model_sections.about(subject),
            },
        )
        sections |= {
            "Drivers": drivers,
            "Period effect": model_sections.periods(subject),
            "Open workouts": model_sections.workouts(subject, X, coords, time),
            "Parts of the blend": model_sections.parts(subject),
            "Maps": model_sections.maps(subject),
        }
        sections["To reproduce"] = [facts({"Model": repr(subject), "Features": ", ".join(encoder.schema.names)})]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("zoctn_gpb.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    shown = {heading: blocks for heading, blocks in sections.items() if blocks}
    values = {"title": title, "description": description, "sections": shown, "version": __version__}
    _files.write_text(path, templates.get_template("page.html").render(values))
