import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize("place", [".", "library"])
def test_a_script_needs_no_main_guard_and_may_have_its_own_worker_and_mainnode(tmp_path, place):
    (tmp_path / place).mkdir(exist_ok=True)
    for name in ("worker", "mainnode"):
        (tmp_path / place / f"{name}.py").write_text(f"NAME = 'my {name}'\n")
    (tmp_path / "script.py").write_text(
        "import worker, nestgrad\n"
        "model = nestgrad.CodedLogisticRegression().fit([[0], [1], [2], [3]], list('aabb'))\n"
        "import mainnode\n"
        "print(worker.NAME, mainnode.NAME, *model.predict([[0], [3]]))\n"
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "library")}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("my worker my mainnode a b\n", "")
