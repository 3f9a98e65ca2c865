import json
import subprocess
import sys
from pathlib import Path


def test_every_released_flag_and_public_name_is_still_there(release):
    listing = f"import runpy; runpy.run_path({str(Path(__file__).with_name('surface.py'))!r})"
    commands = release.python(listing), [sys.executable, "-c", listing]
    released, today = (set(json.loads(subprocess.check_output(command))) for command in commands)
    assert {"Cluster.close", "train --optimizer=lbfgs", "worker --connect $NESTGRAD_CONNECT"} <= released
    assert released - today == set()
