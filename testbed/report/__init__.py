"""Summaries, figures and pages. matplotlib loads only when something is drawn."""

from testbed.report.api import compare, conclude, differences, report

__all__ = ["compare", "conclude", "differences", "report"]
