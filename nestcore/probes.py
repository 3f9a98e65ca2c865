"""A service's plain HTTP port: /healthz, /readyz, /metrics and whatever pages it is given."""

import contextlib
import errno
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any, TypeAlias

from nestcore.errors import InputError
from nestcore.wire.access import Address

Page: TypeAlias = tuple[str, Callable[[], bytes]]
"""A content type, and what makes the content."""

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_EVERYWHERE = ("0.0.0.0", "::")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, handler: type[BaseHTTPRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), handler)

    def server_bind(self) -> None:
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        super().server_bind()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A prober that hangs up early is not worth a traceback."""


def _listen(address: Address, handler: type[BaseHTTPRequestHandler]) -> _Server:
    """As with gRPC, either spelling of "everywhere" means IPv4, and IPv6 where the machine has it."""
    if address.host not in _EVERYWHERE:
        return _Server(address.host, address.port, handler)
    try:
        return _Server("::", address.port, handler)
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            raise
        return _Server("0.0.0.0", address.port, handler)


@contextlib.contextmanager
def serving_probes(
    address: Address,
    healthy: Callable[[], bool],
    ready: Callable[[], bool],
    metrics: Callable[[], bytes] | None = None,
    pages: Mapping[str, Page] | None = None,
) -> Iterator[Address]:
    """Yields the address with the port that it got."""
    checks = {"/healthz": healthy, "/readyz": ready}
    routes = dict(pages or {})
    if metrics:
        routes["/metrics"] = _METRICS_TYPE, metrics

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            path, kind = self.path.partition("?")[0], "text/plain"
            if path in checks:
                status, body = (200, b"ok\n") if checks[path]() else (503, b"no\n")
            elif path in routes:
                kind, render = routes[path]
                status, body = 200, render()
            else:
                status, body = 404, b"not found\n"
            self.send_response(status)
            for name, value in {"Content-Type": kind, "Content-Length": str(len(body)), **_HEADERS}.items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        def do_HEAD(self) -> None:
            self.do_GET()

        def log_message(self, format: str, *arguments: Any) -> None:
            """Probes come every few seconds and would bury the real log."""

    try:
        server = _listen(address, Handler)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address}: {str(error.strerror).lower()}; choose another --http"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="nestgrad-http", daemon=True).start()
        try:
            yield Address(address.host, server.server_address[1])
        finally:
            server.shutdown()
