"""Stops a build that would leave out the main node and the worker."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class LinksCheck(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        for name in ("mainnode", "worker"):
            if not Path(self.root, "nestgrad", name).is_dir():
                raise SystemExit(
                    f"nestgrad/{name} must be a symbolic link to ../{name}, and this copy was made without "
                    "links: clone again with `git clone -c core.symlinks=true`"
                )
