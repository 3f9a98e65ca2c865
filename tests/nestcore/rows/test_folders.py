import os

from nestcore.rows.folders import private_folder


def test_only_folders_whose_owner_is_dead_are_swept(tmp_path):
    (abandoned := tmp_path / "nestgrad-rows-old").mkdir()
    (unrelated := tmp_path / "other").mkdir()
    with private_folder(tmp_path) as in_use:
        for folder in (abandoned, unrelated, in_use):
            os.utime(folder, (0, 0))
        with private_folder(tmp_path) as new:
            assert set(tmp_path.iterdir()) == {unrelated, in_use, new}
    assert list(tmp_path.iterdir()) == [unrelated]
