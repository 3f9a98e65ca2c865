import contextlib

import pytest

from tests.containers.compose import Project
from tests.containers.engine import copy_project, require_engine, unique_name
from tests.containers.image import image_tag


@pytest.fixture(autouse=True)
def engine(request):
    if request.node.get_closest_marker("containers"):
        require_engine()


@pytest.fixture
def image(request):
    return image_tag(request.session)


@pytest.fixture
def compose(image, tmp_path):
    """Makes a `Project` in a fresh copy of the repository, and removes whatever it started."""
    with contextlib.ExitStack() as stack:

        def make(version="current", overlays=(), **settings):
            project = Project(copy_project(tmp_path / unique_name()), image, version, overlays, **settings)
            return stack.enter_context(contextlib.closing(project))

        yield make
