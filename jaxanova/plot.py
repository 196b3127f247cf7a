"""The report's pictures, as functions that take and return matplotlib axes.

They need the plot extra.
"""

from jaxanova._report.pictures import interaction, outliers, statistic_map

__all__ = ["interaction", "outliers", "statistic_map"]
