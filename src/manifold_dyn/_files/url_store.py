"""Gives zarr the objects behind a `Url`, as `local_store.py` gives it a folder. Import it on use."""

import asyncio
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import TypeVar

from fsspec.asyn import AsyncFileSystem
from zarr.storage import FsspecStore

from .urls import Url

_Result = TypeVar("_Result")


class _Requests(AsyncFileSystem):
    """The requests that zarr makes, each sent through `Url.request`.

    No request is retried here, since that would go on after Ctrl-C. The callers of zarr use `patiently`.
    """

    cachable = False

    def __init__(self, root: Url) -> None:
        super().__init__(asynchronous=True)
        self._root, self._client = root, root.server.client

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        return await self._send("read", partial(self._client.cat_file, path, start=start, end=end))

    async def _pipe_file(self, path: str, value: bytes) -> None:
        await self._send("write", partial(self._client.pipe_file, path, value))

    async def _rm(self, path: str) -> None:
        await self._send("write", partial(self._client.rm_file, path))

    async def _info(self, path: str) -> dict[str, object]:
        return await self._send("read", partial(self._client.info, path))

    async def _ls(self, path: str, detail: bool) -> list[str]:
        """List only the folders of arrays, even damaged ones. zarr would warn of anything else that lies there."""
        entries = await self._send("read", partial(self._client.ls, path, detail=True))
        folders = [entry["name"].rstrip("/") for entry in entries if entry["type"] == "directory"]
        are_arrays = await asyncio.gather(*map(self._is_array, folders))
        return [name for name in compress(folders, are_arrays) if name != path.rstrip("/")]

    async def _is_array(self, folder: str) -> bool:
        if await self._exists(f"{folder}/zarr.json"):
            return True
        return bool(await self._send("read", partial(self._client.find, f"{folder}/c")))

    async def _send(self, verb: str, operation: Callable[[], _Result]) -> _Result:
        return await asyncio.to_thread(self._root.request, verb, operation)


def url_store(url: Url, writable: bool) -> FsspecStore:
    """Return the store at a URL."""
    return FsspecStore(_Requests(url), read_only=not writable, path=url.key)
