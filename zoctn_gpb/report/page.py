"""Write the report: one HTML file that needs no network and runs no script, or one workbook."""

import os
from collections.abc import Sequence
from pathlib import Path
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
    path: PathArg | Sequence[PathArg],
    X: Any = None,
    coords: Any = None,
    *,
    time: Any = None,
    description: str = "",
    max_rows: int = 2000,
) -> None:
    """Write a report on a backtest, a calibration, a monitoring, a recovery model or a fitted model.

    Parameters
    ----------
    subject : BacktestResult, Calibration, Monitoring, RecoveryModel, RecoveryBacktest or estimator
        What to report on.
    path : str or Path, or a list of them
        The file to write. It is HTML, unless its name ends in .xlsx. An Excel workbook has a sheet for each table.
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
    from zoctn_gpb.report.workbook import write_workbook

    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    _files.check_outputs(paths)
    if isinstance(subject, BacktestResult):
        title, sections = "LGD backtest", backtest_page(subject, max_rows)
        description = description or subject.config["description"]
    elif isinstance(subject, Calibration):
        title, sections = "LGD calibration", calibration_page(subject)
    elif isinstance(subject, Monitoring):
        title, sections = "LGD monitoring", monitoring_page(subject)
    elif isinstance(subject, RecoveryModel):
        title, sections = "Loans in default", recovery_page(subject)
    elif isinstance(subject, RecoveryBacktest):
        title, sections = "Backtest of loans in default", recovery_backtest_page(subject)
    else:
        title, sections = "LGD model", model_page(subject, X, coords, time, max_rows)
    for each_path in paths:
        if Path(each_path).suffix.lower() == ".xlsx":
            write_workbook(each_path, title, description, sections)
        else:
            _files.write_text(each_path, _render(title, description, sections))
