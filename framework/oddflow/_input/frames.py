"""What a Python caller passes as data, as inputs."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from oddflow._core.contract.messages import InputError
from oddflow._input.inputs import Input

_FLOAT = np.dtype(np.float64)


def as_inputs(data: Any) -> list[Input]:
    """`data` is a path or a list of them, an array, or a pandas or Polars frame or series."""
    if data is None:
        return []
    if isinstance(data, str | os.PathLike):
        return [Input.at(data if isinstance(data, str) else Path(data))]
    if isinstance(data, list | tuple) and all(isinstance(path, str | os.PathLike) for path in data):
        return [input for path in data for input in as_inputs(path)]
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.DataFrame | pandas.Series):
        return [Input("the frame", data=_from_pandas(pandas.DataFrame(data)))]
    if polars and isinstance(data, polars.DataFrame | polars.LazyFrame | polars.Series):
        frame = data.to_frame() if isinstance(data, polars.Series) else data.lazy().collect()
        return [Input("the frame", data=frame)]
    return [Input("the array", data=as_matrix(data, "the array", single="column"))]


def by_name(data: Any) -> dict[str, Any] | None:
    """The columns of a dict or a frame, or the cells of a pandas row. None for data that has no names."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.Series) and not isinstance(data.index, pandas.RangeIndex):
        if not isinstance(data.index, pandas.DatetimeIndex):
            data = ({"time": data.name} if isinstance(data.name, datetime) else {}) | data.to_dict()
        else:
            data = data.to_frame()
    if pandas and isinstance(data, pandas.DataFrame):
        nameless = isinstance(data.columns, pandas.RangeIndex) and isinstance(data.index, pandas.RangeIndex)
        data = None if nameless else _from_pandas(data)
    if polars and isinstance(data, polars.DataFrame):
        return {column.name: column.to_numpy() for column in data}
    return {str(name): value for name, value in data.items()} if isinstance(data, Mapping) else None


def as_matrix(data: Any, name: str, single: str) -> np.ndarray:
    """Rows by columns of float64. `single` is what a flat array stands for: a "row" or a "column"."""
    matrix = data if type(data) is np.ndarray and data.dtype is _FLOAT else _as_floats(data, name)
    if matrix.ndim == 1:
        return matrix[None] if single == "row" else matrix[:, None]
    if matrix.ndim != 2:
        raise InputError(f"{name}: it must be rows by columns, but its shape is {matrix.shape}.")
    return matrix


def _as_floats(data: Any, name: str) -> np.ndarray:
    try:
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(np.float64), np.nan)
        if (array := np.asarray(data)).dtype.kind in "cmMV":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: it must hold real numbers only ({error}).") from error


def _from_pandas(frame: Any) -> Any:
    """Column by column, because Polars' own conversion needs PyArrow."""
    import pandas as pd
    import polars as pl

    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    if any(
        name not in frame.columns and (name is not None or frame.index.nlevels > 1)
        for name in frame.index.names
    ):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    if repeated := [name for name in set(names) if names.count(name) > 1]:
        raise InputError(f"the frame: the column {repeated[0]!r} is there twice. Rename one.")
    columns = []
    for name, (_, column) in zip(names, frame.items(), strict=True):
        if pd.api.types.is_datetime64_any_dtype(column):
            values = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        elif pd.api.types.is_numeric_dtype(column):
            whole = pd.api.types.is_integer_dtype(column) and not column.hasnans
            values = column.to_numpy() if whole else column.to_numpy(np.float64, na_value=np.nan)
        else:
            values = [
                None if missing else str(cell) for cell, missing in zip(column, column.isna(), strict=True)
            ]
        columns.append(pl.Series(name, values, nan_to_null=True))
    return pl.DataFrame(columns)
