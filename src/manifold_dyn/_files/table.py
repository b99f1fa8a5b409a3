"""Results as CSV: a plain table for any tool, and beside it a JSON file with all that a table cannot hold."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import BadValue
from .text import read_text


def companion(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def write_table(result: xr.Dataset, table: Path, description: Path) -> None:
    rows = max((variable.dims for variable in result.data_vars.values()), key=len)
    columns = [name for name, variable in result.data_vars.items() if set(variable.dims) <= set(rows)]
    # Tied settings are columns too, for other tools; they are read back from the description.
    tied = [name for name, x in result.coords.items() if x.ndim and name not in result.dims and x.dtype.kind in "fiu"]
    tied = [name for name in tied if set(result[name].dims) <= set(rows)]
    plain = result.reset_coords(tied)[tied + columns].reset_coords(drop=True)
    frame = plain.to_dataframe(list(rows)).reset_index() if rows else plain.expand_dims("row").to_dataframe()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        # Spreadsheets run text that starts like a formula.
        frame[name] = frame[name].str.replace(r"^(?=['=+\-@\t\r])", "'", regex=True)
    frame.to_csv(table, index=False, lineterminator="\n")
    variables = {
        name: {
            "dims": variable.dims,
            "dtype": "object" if variable.dtype.kind in "OUT" else variable.dtype.name,
            "attrs": variable.attrs,
            "coordinate": name in result.coords,
            "values": None if name in columns else variable.values.tolist(),
        }
        for name, variable in result.variables.items()
    }
    content = {
        "attrs": result.attrs,
        "rows": {dim: result.sizes[dim] for dim in rows},
        "variables": variables,
    }
    description.write_text(json.dumps(content, default=lambda x: x.tolist()), encoding="utf-8")


def read_table(path: Path) -> xr.Dataset:
    description = companion(path)
    if not description.exists():
        raise BadValue(f"{path} needs {description.name} beside it, which holds its axes and settings")
    content = json.loads(read_text(description))
    frame = pd.read_csv(io.StringIO(read_text(path)), float_precision="round_trip", skip_blank_lines=True)
    rows, stored = content["rows"], content["variables"]
    spellings = {name.lower(): name for name in stored} | {name: name for name in stored}
    frame = frame.rename(columns=lambda name: spellings.get(name) or spellings.get(name.strip().lower(), name))
    frame = frame.dropna(how="all")
    missing = [name for name in stored if (name in rows or stored[name]["values"] is None) and name not in frame]
    if missing:
        raise BadValue(f"it lacks the column {missing[0]!r}; columns must be separated by commas, under one header")
    if len(frame) != np.prod(list(rows.values())):
        raise BadValue(f"it has {len(frame)} rows, but {description.name} describes a grid of {rows}")
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].fillna("").astype(str).str.strip().str.removeprefix("'")

    def column(name: str, dims: list[str], dtype: str) -> xr.Variable:
        values = frame[name].to_numpy()
        if dtype == "bool" and values.dtype != bool:
            values = pd.Series(values).astype(str).str.lower().map({"true": 1, "false": 0, "1": 1, "0": 0}).to_numpy()
        if dtype == "object":  # a column of empty text reads as numbers
            values = frame[name].astype(object).fillna("").to_numpy()
        if np.dtype(dtype).kind in "bi" and pd.isna(values).any():
            raise BadValue(f"its column {name!r} has empty or unreadable entries")
        full = xr.Variable(list(rows), values.astype(dtype).reshape(list(rows.values())))
        return full.isel({dim: 0 for dim in rows if dim not in dims}).transpose(*dims)

    variables = {}
    for name, entry in stored.items():
        if entry["values"] is None:
            variables[name] = column(name, entry["dims"], entry["dtype"])
        else:
            variables[name] = xr.Variable(entry["dims"], np.array(entry["values"], entry["dtype"]))
        variables[name].attrs = entry["attrs"]
    for dim in rows.keys() & variables.keys():
        found, wanted = column(dim, list(rows), stored[dim]["dtype"]), variables[dim]
        same = found == wanted if wanted.dtype.kind in "Ob" else abs(found - wanted) <= 1e-9 * abs(wanted)
        if not same.all():
            raise BadValue(f"its column {dim!r} was sorted or edited since it was written")
    coordinates = [name for name, entry in stored.items() if entry["coordinate"]]
    return xr.Dataset(variables, attrs=content["attrs"]).set_coords(coordinates)
