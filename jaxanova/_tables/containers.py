"""Tables in memory, from pandas, polars, Arrow or a mapping, as one plain kind of DataFrame."""

from __future__ import annotations

import decimal
import importlib.util
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd

from jaxanova._messages import InputError

if TYPE_CHECKING:
    from xarray import DataArray


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_xarray(value: object) -> TypeGuard[DataArray]:
    return hasattr(type(value), "dims") and hasattr(type(value), "coords")


def is_table(value: object) -> bool:
    foreign = type(value).__name__ in ("DataFrame", "LazyFrame", "Table", "RecordBatch")
    if foreign and library_of(value) in ("polars", "pyarrow"):
        return True
    return isinstance(value, pd.DataFrame | Mapping) and library_of(value) != "xarray"


def to_frame(value: object) -> pd.DataFrame:
    """Convert a table. Numbers, text and categories get NumPy's and pandas's own types."""
    if hasattr(value, "collect") and library_of(value) == "polars":
        value = value.collect()
    if library_of(value) == "polars" and not importlib.util.find_spec("pyarrow"):
        value = value.to_dict(as_series=False)  # type: ignore[attr-defined]
    if hasattr(value, "to_pandas") and not isinstance(value, pd.DataFrame):
        value = value.to_pandas()
    try:
        frame = value if isinstance(value, pd.DataFrame) else pd.DataFrame(value)
    except ValueError as error:
        raise InputError(f"Cannot make a table of these columns: {error}.") from None
    dtypes = frame.dtypes
    unusual = {d for d in set(dtypes) if d == np.dtype(object) or isinstance(d, pd.ArrowDtype)}
    if unusual:
        frame = frame.copy(deep=False)
        for position in np.flatnonzero([dtype in unusual for dtype in dtypes]).tolist():
            frame.isetitem(position, plain_column(frame.iloc[:, position]))
    return frame


def plain_column(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        values = pyarrow.array(column).to_pandas()
        column = values.set_axis(column.index).rename(column.name)
    if column.dtype == object:
        present = column.dropna()
        if len(present) and all(isinstance(value, decimal.Decimal) for value in present):
            return column.map(float, na_action="ignore").astype(float)
    return column
