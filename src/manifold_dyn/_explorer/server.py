"""Serves the explorer's page from a thread of its own, on loopback, and to no other origin."""

import asyncio
import html
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from urllib.parse import urlsplit

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.web import ErrorHandler

_OWN_HOSTS = ("localhost", "127.0.0.1")
_FRAME_PIXELS = 1350


class _OwnOriginOnly(BokehTornado):
    """Refuses each request that a page of another origin has made, or that names another host."""

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> HTTPMessageDelegate:
        # Any port may be ours, as seen through an SSH tunnel.
        is_our_host = urlsplit(f"//{request.host}").hostname in _OWN_HOSTS
        if is_our_host and request.headers.get("Origin") in (None, f"http://{request.host}"):
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def resources(self, *_: Any, **__: Any) -> Resources:
        """Return Bokeh's scripts as this server has them, even if the user's settings name a CDN."""
        return Resources(mode="server", root_url="./", components=["bokeh", "bokeh-widgets"])


class Explorer:
    """A running explorer. A notebook shows it as its page.

    Attributes:
        url: the address of the page.
    """

    def __init__(self, listener: socket.socket, page: Callable[[Document, threading.Event], object]) -> None:
        """Serve on this socket. `page` fills each new document, and gets an event that is set when all is closed."""
        self._closed = threading.Event()

        def fill(document: Document) -> None:
            page(document, self._closed)

        self.url = f"http://localhost:{listener.getsockname()[1]}/"
        started: Future[Callable[[], object]] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(_serve(listener, fill, started)), daemon=True)
        self._thread.start()
        self._ask_to_stop = started.result()

    def wait(self) -> None:
        """Block until the explorer is stopped, as a script must to keep it open."""
        while self._thread.is_alive():
            self._thread.join(0.1)  # on Windows, Ctrl-C cannot end a longer wait

    def stop(self) -> None:
        """Close the page's port."""
        self._closed.set()
        if self._thread.is_alive():
            self._ask_to_stop()
        self.wait()

    def __repr__(self) -> str:
        return f"<explorer at {self.url}>"

    def _repr_html_(self) -> str:
        return f'<iframe src="{html.escape(self.url)}" width="100%" height="{_FRAME_PIXELS}" frameborder="0"></iframe>'


async def _serve(
    listener: socket.socket, fill: Callable[[Document], object], started: Future[Callable[[], object]]
) -> None:
    """Serve until the function that `started` receives is called."""
    try:
        # Bokeh's own check of origins needs a fixed port. Ours is stricter, and comes first.
        origins = [f"{host}:*" for host in _OWN_HOSTS]
        application = _OwnOriginOnly({"/": Application(FunctionHandler(fill))}, extra_websocket_origins=origins)
        http = HTTPServer(application)
        listener.setblocking(False)
        http.add_socket(listener)
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
    except Exception as error:
        started.set_exception(error)
        return
    stopped, loop = asyncio.Event(), asyncio.get_running_loop()
    started.set_result(lambda: loop.call_soon_threadsafe(stopped.set))
    await stopped.wait()
    server.stop()
