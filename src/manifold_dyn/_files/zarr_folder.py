"""Reads and writes a Dataset as a Zarr store in a local folder. zarr is slow to import, so each function does that."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

_METADATA = "zarr.json"


def open_zarr(path: Path) -> xr.Dataset:
    """Open a store lazily."""
    result = xr.open_dataset(_local_store(path, read_only=True), engine="zarr", consolidated=False, cache=False)
    result.encoding["source"] = str(path.absolute())
    return result


def write_zarr(result: xr.Dataset, path: Path, encoding: Mapping[Hashable, Any] | None = None) -> None:
    """Write a new store."""
    result.to_zarr(_local_store(path, read_only=False), zarr_format=3, consolidated=False, encoding=encoding)
    consolidate(path)


def consolidate(path: Path) -> None:
    """Copy the metadata of a store's arrays into its root, without which `xarray.open_zarr` warns.

    zarr's own function warns too, and no filter can hide a warning from one thread alone.
    """
    root = json.loads((path / _METADATA).read_bytes())
    arrays = {file.parent.name: json.loads(file.read_bytes()) for file in sorted(path.glob(f"*/{_METADATA}"))}
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    (path / _METADATA).write_text(json.dumps(root, indent=2), encoding="utf-8")


def _local_store(path: Path, read_only: bool) -> Any:
    """Wrap a path, which xarray and zarr would take for a URL if it held "::"."""
    from zarr.storage import LocalStore

    return LocalStore(path.absolute(), read_only=read_only)
