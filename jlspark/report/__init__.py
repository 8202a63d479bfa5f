"""A model for people: a few lines, or one HTML page with no scripts and nothing to fetch."""

from jlspark.report.kinds import summary
from jlspark.report.page import framed, render

__all__ = ["framed", "render", "summary"]
