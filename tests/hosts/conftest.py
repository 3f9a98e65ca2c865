import tempfile
from pathlib import Path

import pytest

from tests.hosts.network import Network


@pytest.fixture
def network():
    # A short path, for Unix sockets, and one that munge may open.
    with tempfile.TemporaryDirectory(prefix="nestgrad-hosts-") as folder:
        Path(folder).chmod(0o755)
        network = Network(Path(folder))
        try:
            network.build()
            yield network
        finally:
            network.close()
