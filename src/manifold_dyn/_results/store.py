"""Creates, reads and writes a sweep's Zarr store, which any number of processes fill chunk by chunk without locks.

`resume.py` decides what to write.

Each file of a chunk appears in one step, by a rename or by an upload, and `status` comes last. So a chunk with a status
is complete. Two processes that take the same chunk write the same bytes. Each file ends in a checksum, which finds what
a crash of the machine or a bad copy has damaged.
"""

import math
import time
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from zarr.codecs import BytesCodec, Crc32cCodec

from .._config.variables import Variable
from .._execution.grid import Region, region_shape, regions
from .._execution.job import Arrays
from .._files.atomic import staged
from .._files.formats import (
    STORE_ID,
    add_store_backends,
    consolidate,
    store_attrs,
    store_backends,
    store_id,
    write_zarr,
)
from .._files.local_store import open_group
from .._files.paths import size_of
from .._files.retries import retry
from .._files.urls import Location, Url, for_each, patiently
from .._status import UNKNOWN_BACKEND, count_status

_CHECKSUM_BYTES = 4
_ABANDONED_SECONDS = 3600
_LISTING_SECONDS = 2.0  # a bucket's list of objects is reused for at least so long
_LISTING_SHARE = 0.05  # listing them takes at most this share of the time


def create_store(
    path: Location,
    frame: xr.Dataset,
    variables: Mapping[str, Variable],
    axes: Sequence[str],
    record_dim: str | None,
    chunk: tuple[int, ...],
    overwrite: bool,
) -> None:
    """Create a store with the coordinates and attributes of `frame`, in which every cell is pending."""
    shape = tuple(frame.sizes[dim] for dim in axes)
    extra = " ".join(str(name) for name in frame.coords if name not in frame.dims)
    with staged(path, overwrite) as draft:
        write_zarr(frame.assign_attrs({STORE_ID: uuid.uuid4().hex}), draft)
        group = open_group(draft, writable=True)
        for name, variable in variables.items():
            group.create_array(
                name,
                shape=shape + variable.record,
                chunks=chunk + variable.record,
                dtype=variable.dtype,
                fill_value=variable.pending,
                dimension_names=variable.dims(axes, record_dim),
                attributes=variable.attrs | ({"coordinates": extra} if extra else {}),
                # Compressing would cost more time than the reduced engine spends on computing.
                serializer=BytesCodec(),
                compressors=Crc32cCodec(),
            )
        consolidate(draft)


class _Sizes:
    """The lengths of a store's files. In a bucket they come from a recent listing, as a request for each is slow."""

    def __init__(self, path: Location) -> None:
        self._path = path
        self._listed: dict[str, int] = {}
        self._expires = -math.inf

    def of(self, key: str) -> int | None:
        """Return the length of a file, or None if there is none."""
        if isinstance(self._path, Path):
            return size_of(self._path / key)
        if (started := time.monotonic()) > self._expires:
            self._listed = self._path.sizes()
            now = time.monotonic()
            self._expires = now + max(_LISTING_SECONDS, (now - started) / _LISTING_SHARE)
        return self._listed.get(key)

    def is_equal(self, key: str, size: int) -> bool:
        """Return whether a file has this length. A listing is no snapshot, so one that says otherwise is checked."""
        return self.of(key) == size or size_of(self._path / key) == size

    def expire(self) -> None:
        self._expires = -math.inf


class Store:
    """An open store, whose `regions` are its chunks. In a bucket, others' latest chunks may show only after a while."""

    def __init__(self, path: Location, writable: bool = False) -> None:
        self.path, self._id = path, store_id(path)
        self._recorded_backends: set[str] = set()
        self._sizes = _Sizes(path)
        arrays = patiently(path, lambda: dict(open_group(path, writable).arrays()))
        # All-NaN chunks are written too, so that a missing file always means damage.
        self._arrays = {
            name: array.with_config({"write_empty_chunks": True})
            for name, array in arrays.items()
            if any(isinstance(codec, Crc32cCodec) for codec in array.compressors)
        }
        self._value_names = [name for name in self._arrays if name != "status"]
        status = self._arrays["status"]
        axes = status.ndim - bool({"step", "time"} & set(getattr(status.metadata, "dimension_names", None) or ()))
        self._chunk = status.chunks[:axes]
        self.regions = regions(status.shape[:axes], self._chunk)

    def write(self, region: Region, values: Arrays) -> None:
        """Write a chunk, its status last."""

        def write_one(name: str) -> None:
            self._arrays[name][region] = values[name]

        def write_together(names: list[str]) -> None:
            self._check_is_ours()
            for_each(self.path, write_one, names)

        # Uploads overlap. Files are written in turn, so the store can be checked before each.
        groups = [self._value_names] if isinstance(self.path, Url) else [[name] for name in self._value_names]
        for names in [*groups, ["status"]]:
            patiently(self.path, partial(write_together, names))

    def add_backends(self, names: set[str]) -> None:
        """Record the backends of a chunk before it is written."""
        if names <= self._recorded_backends:
            return
        self._check_is_ours()
        # In this order, or a chunk that another process has just written could pass for one of an earlier release.
        if self._has_chunks() and not store_backends(self.path):
            names = names | {UNKNOWN_BACKEND}
        patiently(self.path, partial(add_store_backends, self.path, names))
        self._recorded_backends |= names

    def read(self, region: Region) -> Arrays:
        """Read a chunk, its status first, so that no cell counts as done whose values were read before they came."""

        def read_one(name: str) -> np.ndarray:
            return np.asarray(self._arrays[name][region])

        status = patiently(self.path, partial(read_one, "status"))
        values = patiently(self.path, partial(for_each, self.path, read_one, self._value_names))
        return dict(zip(self._value_names, values, strict=True), status=status)

    def is_written(self, region: Region) -> bool:
        return self._sizes.of(self._key("status", region)) is not None

    def is_complete(self) -> bool:
        """Return whether every chunk is written by now."""
        self._sizes.expire()
        return all(map(self.is_written, self.regions))

    def is_whole(self, region: Region) -> bool:
        """Return whether a chunk's files are there at full length, without reading them."""
        return all(
            self._sizes.is_equal(self._key(name, region), math.prod(x.chunks) * x.dtype.itemsize + _CHECKSUM_BYTES)
            for name, x in self._arrays.items()
        )

    def read_intact(self, region: Region) -> Arrays | None:
        """Read a chunk, or return None unless its files are whole and pass their checksums."""
        with suppress(ValueError):
            return self.read(region) if self.is_whole(region) else None
        return None

    def discard(self, damaged: Sequence[Region]) -> None:
        """Make damaged chunks pending again. zarr reads an edge chunk before it writes one."""
        for region, name in product(damaged, ["status", *self._value_names]):
            file = self.path / self._key(name, region)
            patiently(self.path, partial(retry, partial(file.unlink, missing_ok=True)))
        if damaged:
            self._sizes.expire()

    def drop_abandoned_files(self) -> None:
        """Delete the partial files that a killed writer left. A recent one may belong to a writer still at work."""
        if isinstance(self.path, Url):  # an upload leaves none
            return
        for draft in self.path.rglob("*.partial"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                    draft.unlink()

    def census(self) -> Counter[str]:
        """Return how many cells have each status at their last record, and how many lie in a damaged chunk."""
        counts: Counter[str] = Counter()
        for region in self.regions:
            cells = math.prod(region_shape(region))
            if not self.is_written(region):
                counts["pending"] += cells
            elif (arrays := self.read_intact(region)) is None:
                counts["damaged"] += cells
            else:
                counts.update(count_status(arrays["status"].reshape(cells, -1)[:, -1]))
        return counts

    def _has_chunks(self) -> bool:
        return (self.path / "status" / "c").exists()  # Zarr makes this with an array's first chunk

    def _check_is_ours(self) -> None:
        if store_attrs(self.path).get(STORE_ID) != self._id:
            raise OSError(f"{self.path} was deleted or replaced while this sweep was filling it")

    def _key(self, name: str, region: Region) -> str:
        array = self._arrays[name]
        index = tuple(span.start // size for span, size in zip(region, self._chunk, strict=True))
        return f"{name}/{array.metadata.encode_chunk_key(index + (0,) * (array.ndim - len(index)))}"
