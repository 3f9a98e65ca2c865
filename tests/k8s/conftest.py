import contextlib
import os

import pytest

from tests.containers.image import image_tag
from tests.k8s.live import Namespace, OwnCluster, UsersCluster
from tests.support import program


@pytest.fixture(scope="module")
def cluster(request):
    """TEST_KUBECONFIG names a cluster of the user's, which must be able to pull NESTGRAD_IMAGE."""
    program("kubectl"), program("helm")
    if kubeconfig := os.environ.get("TEST_KUBECONFIG"):
        assert os.environ.get("NESTGRAD_IMAGE"), "with TEST_KUBECONFIG, name an image in NESTGRAD_IMAGE"
        yield UsersCluster(kubeconfig)
        return
    with contextlib.closing(OwnCluster()) as cluster:
        cluster.start(image_tag(request.session))
        yield cluster


@pytest.fixture
def own_cluster(cluster):
    if not isinstance(cluster, OwnCluster):
        pytest.skip("this test takes liberties with the nodes, so it needs the tests' own cluster")
    return cluster


@pytest.fixture
def namespace(request, cluster, tmp_path):
    failures = request.session.testsfailed
    with contextlib.closing(Namespace(cluster, image_tag(request.session), tmp_path)) as namespace:
        yield namespace
        if request.session.testsfailed > failures:
            print(namespace.describe())
