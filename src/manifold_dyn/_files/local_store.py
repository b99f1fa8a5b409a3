"""Gives zarr a folder on disk, or a URL by way of `url_store.py`. Every store is opened through here.

xarray and zarr would take a bare path that holds "::" for a URL, and zarr 3.1 gives up when Windows refuses a file for
a moment. zarr is slow to import, so import this module on use.
"""

import errno
import os
from functools import partial

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from .retries import retry_async
from .urls import Location, Url


class RetryingStore(LocalStore):
    """A store in a folder, which reads or writes a file again if Windows refuses it."""

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await retry_async(partial(super().get, key, prototype, byte_range))

    async def set(self, key: str, value: Buffer) -> None:
        await retry_async(partial(super().set, key, value))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await retry_async(partial(super().set_if_not_exists, key, value))

    async def delete(self, key: str) -> None:
        await retry_async(partial(super().delete, key))


def zarr_store(path: Location, writable: bool) -> Store:
    """Return the store at a path or a URL. zarr creates the folder of a writable one."""
    if isinstance(path, Url):
        from .url_store import url_store

        return url_store(path, writable)
    return RetryingStore(path.absolute(), read_only=not writable)


def open_group(path: Location, writable: bool) -> zarr.Group:
    """Open the arrays of a store that exists."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    return zarr.open_group(zarr_store(path, writable), mode="r+" if writable else "r", use_consolidated=False)
