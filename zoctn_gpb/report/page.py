"""Write the report: one HTML file that needs no network and runs no script."""

from typing import Any

from zoctn_gpb import _files
from zoctn_gpb._release import __version__
from zoctn_gpb._typing import PathArg


def _render(title: str, description: str, sections: dict[str, list[Any]]) -> str:
    """Return the HTML of a page, without its empty sections."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("zoctn_gpb.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    shown = {heading: blocks for heading, blocks in sections.items() if blocks}
    template = templates.get_template("page.html")
    return template.render(title=title, description=description, sections=shown, version=__version__)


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
    """Write an HTML report on a backtest, a calibration, a monitoring, a recovery model or a fitted model.

    Parameters
    ----------
    subject : BacktestResult, Calibration, Monitoring, RecoveryModel, RecoveryBacktest or estimator
        What to report on.
    path : str or Path
        The file to write.
    X, coords, time
        For a model alone: the loans whose forecasts the report explains, as in `predict`.
    description : str
        A line about the data, for the top of the page. A backtest's report has the backtest's by default.
    max_rows : int
        The most loans whose SHAP values are computed.
    """
    # Plotting is slow to import, so these wait until a report is written.
    from zoctn_gpb.backtesting.result import BacktestResult
    from zoctn_gpb.regulatory.calibrated import Calibration
    from zoctn_gpb.regulatory.monitoring import Monitoring
    from zoctn_gpb.regulatory.recoveries.backtest import RecoveryBacktest
    from zoctn_gpb.regulatory.recoveries.estimator import RecoveryModel
    from zoctn_gpb.report.backtest_sections import backtest_page
    from zoctn_gpb.report.model_sections import model_page
    from zoctn_gpb.report.recovery_sections import recovery_backtest_page, recovery_page
    from zoctn_gpb.report.regulatory_sections import calibration_page, monitoring_page

    _files.check_outputs([path])
    if isinstance(subject, BacktestResult):
        html = _render("LGD backtest", description or subject.config["description"], backtest_page(subject, max_rows))
    elif isinstance(subject, Calibration):
        html = _render("LGD calibration", description, calibration_page(subject))
    elif isinstance(subject, Monitoring):
        html = _render("LGD monitoring", description, monitoring_page(subject))
    elif isinstance(subject, RecoveryModel):
        html = _render("Loans in default", description, recovery_page(subject))
    elif isinstance(subject, RecoveryBacktest):
        html = _render("Backtest of loans in default", description, recovery_backtest_page(subject))
    else:
        html = _render("LGD model", description, model_page(subject, X, coords, time, max_rows))
    _files.write_text(path, html)
