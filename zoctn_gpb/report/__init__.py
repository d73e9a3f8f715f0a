"""Pictures, in `plots`, and the one-file HTML report."""

from zoctn_gpb.report.page import write_report

__all__ = ["write_report"]
