import contextlib
import http.client
import socket

import pytest

from nestcore.probes import serving_probes
from nestcore.wire.access import Address
from tests.support import unavailable

PAGES = {"/": ("text/html", lambda: b"<p>")}


def request(host, port, method="GET", path="/healthz"):
    with contextlib.closing(http.client.HTTPConnection(host, port, timeout=30)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read(), response.headers


@pytest.mark.parametrize("everywhere", ["0.0.0.0", "::"])
def test_everywhere_means_both_address_families(everywhere):
    if not socket.has_dualstack_ipv6():
        unavailable("this machine has no IPv6")
    with serving_probes(Address(everywhere, 0), lambda: True, lambda: True) as address:
        assert [request(host, address.port)[0] for host in ("127.0.0.1", "::1")] == [200, 200]


def test_a_machine_without_ipv6_is_served_over_ipv4(monkeypatch):
    monkeypatch.setattr(socket, "AF_INET6", 250)  # a family that no kernel has
    with serving_probes(Address("::", 0), lambda: True, lambda: True) as address:
        assert request("127.0.0.1", address.port)[0] == 200


def test_pages_can_only_be_read_and_may_load_nothing_from_elsewhere():
    with serving_probes(Address("127.0.0.1", 0), lambda: True, lambda: False, pages=PAGES) as address:
        status, body, headers = request("127.0.0.1", address.port, path="/")
        assert (status, body, headers["Content-Type"]) == (200, b"<p>", "text/html")
        assert headers["Content-Security-Policy"].startswith("default-src 'none';")
        assert "unsafe" not in headers["Content-Security-Policy"]
        assert request("127.0.0.1", address.port, "HEAD", "/readyz")[:2] == (503, b"")
        assert request("127.0.0.1", address.port, "POST", "/")[0] == 501
        assert request("127.0.0.1", address.port, path="/../probes.py")[0] == 404
