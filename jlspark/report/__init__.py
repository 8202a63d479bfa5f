"""A model as one HTML page, with no scripts and nothing to fetch."""

from jlspark.report.page import render

__all__ = ["render"]
