"""Runs an earlier release, taken from git, in the same way as today's code."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

TODAY = Path(__file__).parent.parent


def extract(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=TODAY, capture_output=True).stdout
    if not archive:
        sys.exit(f"this copy has no git history with release {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        source = [file for file in files if file.name.startswith(("nest", "mainnode", "worker"))]
        files.extractall(folder, source, filter="data")
    return folder


def command(code: Path, *arguments: object) -> list[str]:
    """The `nestgrad` command of the code in that folder."""
    start = f"import sys; sys.path.insert(0, {str(code)!r}); from nestgrad.cli.main import main; main()"
    return [sys.executable, "-P", "-c", start, *map(str, arguments)]
