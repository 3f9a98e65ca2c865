"""The name and the format version of every file that a run leaves in its folder.

Readers pass over keys that they do not know, so a file carries the lowest version whose readers get it right.
"""

from dataclasses import dataclass
from pathlib import Path

RUN_FORMAT = 1
"""Of run.json and summary.json."""
PLAIN_ROUND_FORMAT, ROUND_FORMAT = 1, 2
"""In 2, a round ran with another scheme, number of workers or tolerance than run.json gives."""
PLAIN_AUDIT_FORMAT, AUDIT_FORMAT = 1, 2
"""In 2, a round may answer another query than the gradient."""
PLAIN_MODEL_FORMAT, FAMILY_MODEL_FORMAT, MODEL_FORMAT = 1, 2, 3
"""In 2, a model may have one of the families below, or an offset. In 3, any family, a link or an exposure,
hashed columns, equal numbers as separate levels, or a coefficient for unseen levels."""
FORMAT_2_FAMILIES = ("logistic", "gaussian", "poisson", "gamma", "tweedie")
CHECKPOINT_FORMAT = 3
"""In 3, the optimiser's state is stored by the names of its fields."""
FAULT_FORMAT = 1
VERDICT_FORMAT = 1
LEASE_FORMAT = 1

MODEL_FILE = "model.json"


@dataclass(frozen=True, slots=True)
class RunFiles:
    folder: Path

    @property
    def run(self) -> Path:
        return self.folder / "run.json"

    @property
    def summary(self) -> Path:
        return self.folder / "summary.json"

    @property
    def model(self) -> Path:
        return self.folder / MODEL_FILE

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint.npz"

    @property
    def rounds(self) -> Path:
        return self.folder / "rounds.jsonl"

    @property
    def audit(self) -> Path:
        return self.folder / "audit.jsonl"

    @property
    def faults(self) -> Path:
        return self.folder / "faults.jsonl"

    @property
    def verdict(self) -> Path:
        return self.folder / "verdict.json"

    @property
    def scan(self) -> Path:
        return self.folder / ".scan"

    @property
    def logs(self) -> tuple[Path, ...]:
        """The main node's files that grow. It replaces the others whole."""
        return self.rounds, self.audit

    @property
    def of_main_node(self) -> tuple[Path, ...]:
        """In the order in which to delete them: the summary is what marks a run as finished."""
        return self.summary, self.model, self.rounds, self.audit, self.scan, self.run, self.checkpoint
