"""checkpoint.npz: the optimiser's arrays, and a JSON header that says which job they belong to."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.errors import InputError
from nestcore.records.storage import replacing

from ..optimisers.descent import State
from .fitting import Position

FORMAT = 1
_FREE_TO_CHANGE = ("max_iter", "tol", "wait_timeout")
"""These say when to stop, not where the iterates go."""


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    settings: dict[str, Any]
    position: Position

    def save(self, path: Path) -> None:
        position, state = self.position, self.position.state
        header = {
            "format": FORMAT,
            "fingerprint": self.fingerprint,
            "settings": self.settings,
            "iteration": state.iteration,
            "rounds": position.rounds,
            "retries": position.retries,
            "round_time_s": position.round_time_s,
            "memory": list(state.memory),
        }
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            "z": state.z,
            **state.memory,
        }
        with replacing(path) as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with path.open("rb") as file, zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    raise ValueError("a checksum does not match")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays["header"].tobytes())
            if (version := header["format"]) == FORMAT:
                state = State(
                    arrays["z"], header["iteration"], {name: arrays[name] for name in header["memory"]}
                )
                position = Position(state, header["rounds"], header["retries"], header["round_time_s"])
                return cls(header["fingerprint"], header["settings"], position)
        except PermissionError:
            raise
        except Exception as error:  # zipfile and NumPy have a dozen ways to say that bytes are wrong
            raise InputError(
                f"the checkpoint {path} is damaged ({error}): restore it, or start over with --overwrite"
            ) from None
        raise InputError(
            f"{path} has format {version} and this nestgrad reads up to {FORMAT}: upgrade nestgrad"
        )

    def other_settings(self, settings: dict[str, Any]) -> list[str]:
        """The settings that keep this checkpoint from being resumed, in words."""
        return [
            f"--{name.replace('_', '-')} was {value} and is now {settings[name]}"
            for name, value in self.settings.items()
            if name not in _FREE_TO_CHANGE and settings[name] != value
        ]
