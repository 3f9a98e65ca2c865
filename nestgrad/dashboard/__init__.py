"""The main node's HTTP port: the live page, its state as JSON, the probes and the metrics."""

import contextlib
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from nestcore.wire.access import Address
from nestgrad.dashboard.batching import Batching
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import Settings

if TYPE_CHECKING:
    from nestgrad.dashboard.state import RunState

log = logging.getLogger(__name__)

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/words.js": ("words.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}


class Watch:
    """What a command tells the page. Without `--http` it has no observers and does nothing."""

    def __init__(
        self,
        address: Address | None = None,
        state: "RunState | None" = None,
        batching: Batching | None = None,
    ) -> None:
        self.address, self._state = address, state
        self._batching = batching or Batching()
        self.observers: list[Observer] = [batching] if batching else []

    def begin(self, settings: Settings, data: str) -> None:
        """Show a further run on the same workers."""
        if self._state:
            self._batching.flush()
            self._state.begin(settings, data)

    def finished(self, summary: dict[str, Any]) -> None:
        if self._state:
            self._batching.flush()
            self._state.finished(summary)


@contextlib.contextmanager
def watching(http: str | None, server: Server, settings: Settings, data: str) -> Iterator[Watch]:
    """Serve on `http`, the value of `--http`. An exception that passes through shows as a failed run."""
    if not http:
        yield Watch()
        return
    from importlib import resources

    from nestcore.probes import Page, serving_probes
    from nestgrad.dashboard.state import RunState
    from nestgrad.mainnode.serving.metrics import Metrics

    state, metrics = RunState(server, settings, data), Metrics(server, settings)
    batching = Batching(state, metrics)
    folder = resources.files(__package__) / "static"
    pages: dict[str, Page] = {
        path: (f"{kind}; charset=utf-8", (folder / name).read_bytes) for path, (name, kind) in _FILES.items()
    }
    pages["/api/state"] = "application/json", batching.up_to_date(state.render)
    # Readiness must not wait for workers: a Kubernetes Service routes them only to a ready pod.
    alive, scrape = server.is_responsive, batching.up_to_date(metrics.render)
    with serving_probes(Address.parse(http, "--http"), alive, alive, scrape, pages) as address:
        if address.host in ("0.0.0.0", "::"):
            log.info("serving the live page on %s", address)
        else:
            log.info("the live page is at http://%s/", address)
        try:
            yield Watch(address, state, batching)
        except BaseException as error:
            batching.flush()
            state.ended_early(failed=isinstance(error, Exception))
            raise
        finally:
            state.let_viewers_catch_up()
