import os
import signal

import pytest
from hypothesis import settings

from nestgrad.local.blas import blas_environment

# Tests run side by side, and idle BLAS threads would spin on the cores of their neighbours.
os.environ.update(blas_environment(1))
# A shell's background jobs ignore Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("containers"):
            item.add_marker("deployment")


@pytest.fixture
def services(tmp_path):
    from tests.services import Services

    services = Services(tmp_path)
    yield services
    services.close()
