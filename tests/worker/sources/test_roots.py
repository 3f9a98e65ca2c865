import pytest

from nestgrad.worker.sources.roots import DataRoots, OutsideRootsError


def test_paths_are_judged_by_where_they_lead(tmp_path):
    root, private = tmp_path.resolve() / "data", tmp_path.resolve() / "data-private"
    root.mkdir(), private.mkdir()
    (root / "out").symlink_to(private)
    (root / "latest").symlink_to("a.csv")
    (tmp_path / "alias").symlink_to(root)
    roots = DataRoots([str(tmp_path / "alias")])
    for inside in (root / "a.csv", root / "latest", private / "../data/a.csv", f"file://{root}/a.csv"):
        assert roots.admit(str(inside)) == str(root / "a.csv")
    for outside in (private / "a", root / "../data-private/a", root / "out/a", f"file://{root}/%2e%2e/a", ""):
        with pytest.raises(OutsideRootsError, match="outside its --data-root"):
            roots.admit(str(outside))


@pytest.mark.parametrize("url", ["s3://bucket/data", "s3://bucket/data/a.csv", "s3://bucket/data/y=1/a..b"])
def test_urls_under_a_root(url):
    assert DataRoots(["s3://bucket/data/"]).admit(url) == DataRoots(["s3://bucket"]).admit(url) == url


@pytest.mark.parametrize(
    "url",
    [
        "s3://bucket/data-private/a",
        "s3://bucket2/data/a",
        "s3://bucket",
        "gs://bucket/data/a",
        "s3://bucket/data/../private/a",
        "s3://bucket/data/%2e%2e/private/a",
        "s3://bucket/data%2Fa",
        "s3://bucket/data/..\\private",
        "s3://bucket/data/a?endpoint_override=secret",
        "s3://key:secret@bucket/data/a",
        "/bucket/data/a",
    ],
)
def test_urls_outside_are_refused_without_repeating_secrets(url):
    with pytest.raises(OutsideRootsError) as caught:
        DataRoots(["s3://bucket/data"]).admit(url)
    assert "secret" not in str(caught.value)


def test_without_a_root_nothing_may_be_read(tmp_path):
    with pytest.raises(OutsideRootsError, match="no --data-root"):
        DataRoots([]).admit(str(tmp_path))
