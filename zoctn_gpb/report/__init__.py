"""Draw pictures, and write the one-file HTML report.

A page is a dict of sections by heading, and a section is a list of blocks. An empty section is left out.

- `page`: `write_report`, which renders a page by `templates/page.html`, or through `workbook` for Excel.
- `blocks`: texts, tables and pictures.
- `backtest_sections`: a backtest's page, with `verdict_sections` for its top, `data_sections` for its data, and
  `incumbent_sections` for the bank's own forecasts.
- `model_sections`: a fitted model's page, whose sections the other pages also use.
- `scorecard_sections`: a scorecard's table, for either of those.
- `regulatory_sections`: the pages of a calibration and of a monitoring.
- `recovery_sections`: the pages of a recovery model and of its backtest.
- `validator_sections`: the validators' tables, for any page.
- `plots`: the pictures, which users can also draw singly.
"""

from zoctn_gpb.report.page import write_report

__all__ = ["write_report"]
