"""Reads and writes a result as CSV, for `formats`.

The table is plain, with one row for each cell, so that any tool can open it. All that a table cannot hold (attributes,
types, the values of the axes, text) is in its *description*, which is kept in a companion file, `<table>.json`.
A table still loads after a spreadsheet has sorted it, rounded it, or saved it with other delimiters.
"""

import hashlib
import io
import json
import math
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int, Shaped

from .._errors import BadValue
from .atomic import link_target, staged
from .packing import as_json
from .paths import read_text
from .urls import Location, Url

_BY_DIGEST = "by_digest"  # the one key of a companion while its table is being replaced
_TEXT_KINDS = "OUT"  # NumPy's kinds of dtype that hold text
_BOOLEANS = {"true": 1, "false": 0, "1": 1, "0": 0}
_NUMBER = re.compile(r"[-+\d.,eE]*|[-+]?(inf|nan)", re.IGNORECASE)
_GROUPED_DIGITS = re.compile(r"-?[1-9]\d{0,2}([.,]\d{3})+([.,]\d+)?")
_SIX_DIGITS = 5.1e-6  # the relative error of a number that is rounded to six digits
_HEADER_LINES = 10  # how far down the header is looked for, below any titles
_HEADER_CHARACTERS = 1_000_000
_NOT_FOUND = -1


class _VariableDescription(TypedDict):
    """What the companion holds of one variable or coordinate."""

    dims: list[str]
    shape: NotRequired[list[int]]
    dtype: str
    attrs: dict[Hashable, object]
    coordinate: bool
    values: object  # nested lists, or None if the values are read from the table


class _Description(TypedDict):
    """What the companion holds of a result."""

    attrs: dict[Hashable, object]
    rows: dict[str, int]  # the dimensions that the table's rows run over, with their sizes
    variables: dict[str, _VariableDescription]


# Writing


def write_table(result: xr.Dataset, table: Path) -> None:
    """Write a new table, and its companion beside it."""
    rows = max((variable.dims for variable in result.data_vars.values() if variable.size), key=len, default=())
    sizes = {dim: result.sizes[dim] for dim in rows}
    fitting = {name: x for name, x in result.variables.items() if set(x.dims) <= set(rows) and name not in rows}
    data = [name for name in result.data_vars if name in fitting]
    # Derived settings and text get columns for the sake of other tools. They are read back from the description.
    derived = [name for name, x in fitting.items() if name in result.coords and x.ndim and x.dtype.kind in "fiu"]
    read_from_table = [name for name in data if result[name].dtype.kind in "fiub"]

    columns = {}
    for name in [*rows, *derived, *data]:
        values = result[name].variable.to_base_variable().set_dims(sizes).transpose(*rows).values.ravel()
        is_text = values.dtype.kind in _TEXT_KINDS
        columns[_escape(str(name))] = pd.Categorical(values).map(_escape, na_action=None) if is_text else values
    pd.DataFrame(columns).to_csv(table, index=False, lineterminator="\n")

    variables = {
        name: {
            "dims": variable.dims,
            "shape": variable.shape,
            "dtype": "object" if variable.dtype.kind in _TEXT_KINDS else variable.dtype.name,
            "attrs": variable.attrs,
            "coordinate": name in result.coords,
            "values": None if name in read_from_table else variable.values.tolist(),
        }
        for name, variable in result.variables.items()
    }
    description = {"attrs": result.attrs, "rows": sizes, "variables": variables}
    companion(table).write_bytes(json.dumps(description, default=as_json).encode())


def _escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return re.sub(r"^(?=['=+\-@\t\r])", "'", text)


def _unescape(text: str) -> str:
    return text.strip().removeprefix("'")


@contextmanager
def staged_table(table: Location, overwrite: bool) -> Iterator[Path]:
    """Yield the path of a draft, which with its companion takes the place of `table` and its companion.

    Two files cannot change in one step. So the companion first gets the descriptions of both tables, the old and the
    new, each under the SHA-256 of its table. Then the table is replaced, and last the companion drops the old one.
    """
    by_digest: dict[str, _Description] = {}
    try:
        with staged(table, overwrite) as draft:
            yield draft
            if overwrite and table.exists():
                with suppress(ValueError, TypeError):  # the old table may have no readable companion
                    by_digest[_digest(table)] = _read_description(table)
            description = _read_description(draft)
            by_digest[_digest(draft)] = description
            _write_companion(table, {_BY_DIGEST: by_digest}, overwrite or has_companion_without_table(table))
    except BaseException:
        # The failure may have come before or after the table was replaced.
        if by_digest and table.exists() and (digest := _digest(table)) in by_digest:
            _write_companion(table, by_digest[digest], overwrite=True)
        raise
    _write_companion(table, description, overwrite=True)


# The companion


def companion(table: Location) -> Location:
    """Return the path of a table's companion. For a symbolic link, that is usually beside its target."""
    beside = _with_json_ending(table)
    if isinstance(table, Url) or not table.is_symlink():
        return beside
    beside_target = _with_json_ending(link_target(table))
    # git-annex and DVC link each of the two files by itself, to targets of unrelated names.
    if table.exists() and beside.exists() and not beside_target.exists():
        return beside
    return beside_target


def has_companion_without_table(table: Location) -> bool:
    """Return whether a write that was cut short has left a companion and no table."""
    with suppress(ValueError, TypeError):
        return not table.exists() and _BY_DIGEST in json.loads(read_text(companion(table)))
    return False


def _read_description(table: Location) -> _Description:
    """Read what the companion says of the table as it is now."""
    path = companion(table)
    if not path.exists():
        raise BadValue(f"{table} needs {path} beside it, which holds its axes and settings")
    content = json.loads(read_text(path))
    if _BY_DIGEST not in content:
        return content
    digest = _digest(table)
    if digest not in content[_BY_DIGEST]:
        raise BadValue(f"it was edited after a write was cut short, so {path} cannot tell which result it is")
    return content[_BY_DIGEST][digest]


def _write_companion(table: Location, content: Mapping[str, object], overwrite: bool) -> None:
    with staged(companion(table), overwrite) as draft:
        draft.write_text(json.dumps(content), encoding="utf-8")


def _with_json_ending(table: Location) -> Location:
    return table.with_name(table.name + ".json")


def _digest(table: Location) -> str:
    with table.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# Reading


def read_table(path: Location) -> xr.Dataset:
    """Read a table and its companion. The message of an error goes on from "cannot read <path>: "."""
    description = _read_description(path)
    entries = description["variables"]
    variables = {name: _as_variable(entry) for name, entry in entries.items() if entry["values"] is not None}
    if len(variables) < len(entries):
        variables |= _read_columns(path, description, variables)
    for name, entry in entries.items():
        variables[name].attrs = entry["attrs"]
    coordinates = [name for name, entry in entries.items() if entry["coordinate"]]
    return xr.Dataset({name: variables[name] for name in entries}, attrs=description["attrs"]).set_coords(coordinates)


def _as_variable(entry: _VariableDescription) -> xr.Variable:
    values = np.array(entry["values"], entry["dtype"])
    return xr.Variable(entry["dims"], values.reshape(entry.get("shape", values.shape)))


def _read_columns(
    path: Location, description: _Description, known: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """Read from the table every variable that is not among those `known` from its description."""
    sizes, entries = description["rows"], description["variables"]
    wanted = [name for name in entries if name not in known]
    text_columns = [name for name, entry in entries.items() if entry["dtype"] == "object"]
    table = _Table(read_text(path), [*sizes, *wanted], text_columns)
    if table.length != math.prod(sizes.values()):
        raise BadValue(f"it has {table.length} rows, but {companion(path).name} describes a grid of {sizes}")
    axes = {dim: known[dim].values if dim in entries else np.arange(size) for dim, size in sizes.items()}
    rows = table.row_of_each_cell(axes)
    variables = {}
    for name in wanted:
        dims = entries[name]["dims"]
        values = table.column(name, np.dtype(entries[name]["dtype"]))
        on_grid = xr.Variable(list(sizes), values[rows].reshape(list(sizes.values())))
        variables[name] = on_grid.isel({dim: 0 for dim in sizes if dim not in dims}).transpose(*dims)
    return variables


class _Table:
    """Named columns of a CSV file, kept as text, however a spreadsheet has delimited, sorted and rounded them.

    The methods convert each distinct text of a column only once, since most of them repeat many times.
    """

    def __init__(self, text: str, names: list[str], text_columns: list[str]) -> None:
        frame = _find_columns(text, names)
        # Empty rows are dropped. But a lone row may be empty, or missing, because its one value is NaN.
        frame = frame[(frame != "").any(axis=1)] if len(frame) > 1 else frame.reindex([0], fill_value="")
        self.length = len(frame)
        self._texts = {name: frame[name].to_numpy(object) for name in names}
        numbers = "".join("".join(self._texts[name]) for name in names if name not in text_columns)
        self._has_points_and_commas = "." in numbers and "," in numbers

    def column(self, name: str, dtype: np.dtype) -> Shaped[np.ndarray, " rows"]:
        """Return the values of a column, in the order of the file."""
        codes, texts = pd.factorize(self._texts[name])
        if dtype.kind == "O":
            return np.array([_unescape(text) for text in texts], object)[codes]
        if dtype.kind in "iu" and all(re.fullmatch(r"-?\d{1,19}", text) for text in texts):
            return np.array([int(text) for text in texts], dtype)[codes]  # a float would round the large ones
        if dtype.kind == "b":
            values = np.array([_BOOLEANS.get(text.strip().lower(), np.nan) for text in texts])
        else:
            values = np.array([float(text or "nan") for text in self._with_decimal_points(name, texts)])
        if dtype.kind != "f" and not (np.isfinite(values).all() and (values % 1 == 0).all()):
            raise BadValue(f"its column {name!r} has empty or unreadable entries")
        return values.astype(dtype)[codes]

    def row_of_each_cell(self, axes: Mapping[str, Shaped[np.ndarray, " _"]]) -> Int[np.ndarray, " cells"]:
        """Return the row that holds each cell of the grid with these axes, in C order."""
        if not axes:
            return np.zeros(1, int)
        shape = [len(axis) for axis in axes.values()]
        cells = np.ravel_multi_index([self._indices_on_axis(dim, axis) for dim, axis in axes.items()], shape)
        if len(np.unique(cells)) == len(cells):
            return np.argsort(cells)
        # If an axis has a value twice, the rows can be told apart only in the order in which they were written.
        first_indices = [[axis.tolist().index(x) for x in axis.tolist()] for axis in axes.values()]
        as_written = np.ravel_multi_index(np.ix_(*first_indices), shape).ravel()
        if (cells != as_written).any():
            raise BadValue(
                f"two of its rows have the same {' and '.join(axes)}: edited, or rounded too far to tell apart"
            )
        return np.arange(len(cells))

    def _indices_on_axis(self, dim: str, axis: Shaped[np.ndarray, " size"]) -> Int[np.ndarray, " rows"]:
        """Return where on this axis each row lies."""
        codes, texts = pd.factorize(self._texts[dim])
        if axis.dtype.kind in "fiu":
            indices = _match_numbers(self._with_decimal_points(dim, texts), axis.astype(float))
        else:
            labels = [str(label) for label in (pd.Index(axis) if axis.dtype.kind in "mM" else axis)]
            indices = np.array([_match_label(text, text.removeprefix("'"), labels) for text in texts])
        unmatched = texts[indices == _NOT_FOUND]
        if len(unmatched):
            raise BadValue(f"its column {dim!r} was edited: {unmatched[0][:40]!r} is not one of its values")
        return indices[codes]

    def _with_decimal_points(self, name: str, texts: Shaped[np.ndarray, " texts"]) -> list[str]:
        """Return the texts of a column of numbers as Python writes them, or refuse one that is ambiguous."""
        numbers = [_unescape(text).replace("−", "-") for text in texts]
        if self._has_points_and_commas:
            for text in numbers:
                if _GROUPED_DIGITS.fullmatch(text):
                    raise BadValue(f"its column {name!r} has {text[:40]!r}, which may have a thousands separator")
        for text in numbers:
            if not _NUMBER.fullmatch(text):
                raise BadValue(f"its column {name!r} has {text[:40]!r}, which is not a number")
        return [text.replace(",", ".") for text in numbers]


def _find_columns(text: str, names: list[str]) -> pd.DataFrame:
    """Return the named columns as text, from below the first line that heads them all, with any delimiter."""
    fewest_missing = names
    for _ in range(_HEADER_LINES):
        for delimiter in ",;\t":
            read = partial(pd.read_csv, sep=delimiter, dtype=object, na_filter=False, header=None)
            try:
                header = read(io.StringIO(text[:_HEADER_CHARACTERS]), nrows=1).iloc[0].tolist()
            except (pd.errors.ParserError, pd.errors.EmptyDataError):
                continue
            indices = {name: _match_label(name, _escape(name), header) for name in names}
            missing = [name for name, index in indices.items() if index == _NOT_FOUND]
            if not missing:
                frame = read(io.StringIO(text), usecols=range(len(header))).iloc[1:].fillna("")
                return pd.DataFrame({name: frame[index].to_numpy() for name, index in indices.items()}, dtype=object)
            fewest_missing = min(fewest_missing, missing, key=len)
        text = text.lstrip("\n").partition("\n")[2]
    raise BadValue(f"it lacks the column {fewest_missing[0]!r}, in one header with the others")


def _match_label(text: str, exact: str, labels: list[str]) -> int:
    """Return the index of the one label that `text` stands for, or `_NOT_FOUND`.

    `exact` is that label in a file that nobody has touched. A spreadsheet may have changed its spaces, its apostrophe
    or its case, or taken it for a number.
    """
    if exact in labels:
        return labels.index(exact)
    for normalise in (_unescape, _lower_case, _number_if_any):
        matches = [index for index, label in enumerate(labels) if normalise(label) == normalise(text)]
        if len(matches) == 1:
            return matches[0]
    return _NOT_FOUND


def _lower_case(text: str) -> str:
    return _unescape(text).lower()


def _number_if_any(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text


def _match_numbers(texts: list[str], axis: Float[np.ndarray, " size"]) -> Int[np.ndarray, " texts"]:
    """Return the index of the axis value that each text is a rounding of, or `_NOT_FOUND`."""
    numbers = np.array([float(text or "nan") for text in texts])
    ascending, first_indices = np.unique(axis, return_index=True)
    above = np.searchsorted(ascending, numbers).clip(max=len(ascending) - 1)
    below = (above - 1).clip(0)
    with np.errstate(invalid="ignore"):
        nearest = np.where(abs(ascending[below] - numbers) < abs(ascending[above] - numbers), below, above)
        is_equal = np.isclose(ascending[nearest], numbers, rtol=0, atol=0, equal_nan=True)
        error = np.where(is_equal, 0, abs(ascending[nearest] - numbers))
    allowed = np.fmax(_SIX_DIGITS * abs(ascending[nearest]), [_rounding_error(text) for text in texts])
    return np.where(error <= allowed, first_indices[nearest], _NOT_FOUND)


def _rounding_error(text: str) -> float:
    """Return half a unit of the last digit of a finite number that is written with three or more, and else 0."""
    if not math.isfinite(float(text or "nan")):
        return 0
    _, digits, exponent = Decimal(text).as_tuple()
    return 0.51 * 10.0 ** int(exponent) if len(digits) > 2 else 0
