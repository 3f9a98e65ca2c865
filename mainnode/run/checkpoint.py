"""checkpoint.npz: the optimiser's arrays, and a JSON header that says which job they belong to."""

import json
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.errors import InputError
from nestcore.records.files import CHECKPOINT_FORMAT
from nestcore.records.storage import replacing

from ..optimisers.state import State
from ..position import Position
from ..settings import Settings
from .released_state import migrated
from .stored_state import from_arrays, to_arrays

FREE_TO_CHANGE = (
    "max_iter",
    "tol",
    "wait_timeout",
    "workers",
    "tolerance",
    "scheme",
    "standard_errors",
    "covariance",
    "cluster_by",
    "verify",
)
"""These say when to stop and who does the sums, not where the iterates go."""
_FLAGS = {"Cs": "C", "l1_ratios": "l1-ratio"}
_STAGE, _STATE = "stage/", "state"


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    settings: dict[str, Any]
    position: Position
    format: int = CHECKPOINT_FORMAT
    """In which it was found."""

    def save(self, path: Path) -> None:
        position = self.position
        header = {
            "format": CHECKPOINT_FORMAT,
            "fingerprint": self.fingerprint,
            "settings": self.settings,
            "rounds": position.rounds,
            "retries": position.retries,
            "round_time_s": position.round_time_s,
            "verified": position.verified,
            "wrong_workers": position.wrong_workers,
            "stage": position.stage,
            "parameters": position.parameters,
            "stage_arrays": list(position.arrays),
        }
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            **to_arrays(position.state, _STATE),
            **{_STAGE + name: array for name, array in position.arrays.items()},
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
            if (version := header["format"]) in range(1, CHECKPOINT_FORMAT + 1):
                if version < 3:
                    memory = {name: arrays[name] for name in header["memory"]}
                    state = migrated(header["iteration"], arrays["z"], memory)
                else:
                    state = from_arrays(State, arrays, _STATE)
                staged = {name: arrays[_STAGE + name] for name in header.get("stage_arrays", ())}
                counts = header["rounds"], header["retries"], header["round_time_s"]
                checks = header.get("verified", 0.0), tuple(header.get("wrong_workers", ()))
                position = Position(
                    state, *counts, header.get("stage", {}), staged, header.get("parameters", {}), *checks
                )
                return cls(header["fingerprint"], header["settings"], position, version)
        except PermissionError:
            raise
        except Exception as error:  # zipfile and NumPy have a dozen ways to say that bytes are wrong
            raise InputError(
                f"the checkpoint {path} is damaged ({error}): restore it, or start over with --overwrite"
            ) from None
        raise InputError(
            f"{path} has format {version} and this nestgrad reads up to {CHECKPOINT_FORMAT}: upgrade nestgrad"
        )

    def other_settings(self, settings: dict[str, Any]) -> list[str]:
        """The settings that keep this checkpoint from being resumed, in words."""
        stored = {**Settings(workers=1, tolerance=0).to_json(), **self.settings}
        free = set(FREE_TO_CHANGE)
        # The first release's default was lbfgs, so the command line that it ran now means auto.
        if self.format == 1 and (stored["optimizer"], settings["optimizer"]) == ("lbfgs", "auto"):
            free.add("optimizer")
        # Whether gd has a rate decides what its variables mean, but not how large the rate is.
        if settings["optimizer"] == "newton" or (stored["learning_rate"] and settings["learning_rate"]):
            free.add("learning_rate")
        return [
            f"--{_FLAGS.get(name, name.replace('_', '-'))} "
            f"was {_words(stored[name])} and is now {_words(settings[name])}"
            for name in (setting.name for setting in fields(Settings))
            if name not in free and settings[name] != stored[name]
        ]


def _words(value: Any) -> str:
    return (",".join(map(str, value)) or "a single value") if isinstance(value, list) else str(value)
