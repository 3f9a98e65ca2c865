"""Write the stubs in nestcore/wire, or with --check fail if they are stale."""

import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parent.parent
STUBS = {"cluster": ("python", "pyi", "grpc_python"), "data": ("python", "pyi")}


def generate(folder: Path) -> list[Path]:
    # The mapped include path makes the stubs import each other as nestcore.wire.*.
    include = f"-Inestcore/wire={ROOT / 'proto/nestgrad/v1'}"
    for name, kinds in STUBS.items():
        outputs = [f"--{kind}_out={folder}" for kind in kinds]
        if protoc.main(["protoc", include, *outputs, f"nestcore/wire/{name}.proto"]):
            sys.exit(1)
    return sorted(path.relative_to(folder) for path in folder.rglob("*_pb2*"))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in generate(Path(folder)):
            fresh, committed = (folder / name).read_bytes(), ROOT / name
            if "--check" not in sys.argv:
                committed.write_bytes(fresh)
            elif not committed.exists() or committed.read_bytes() != fresh:
                sys.exit(f"{name} is stale: run `make proto`")


if __name__ == "__main__":
    main()
