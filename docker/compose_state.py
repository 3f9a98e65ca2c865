"""The volumes that the containers of one Compose project share."""

import json
import secrets
from dataclasses import asdict, dataclass
from pathlib import Path

GROUP = 10001
"""Both services have this group, whichever user they run as."""
STATE = Path("/state")
TOKEN = STATE / "token"
OUTPUT = Path("/output")
"""Apart from the token, because a plain `down -v` leaves the container `result` and what it has mounted."""
LOG = OUTPUT / "log"
"""What `setup` and the main nodes have printed in this `up`. A running main node holds a lock on it."""
ENDING = OUTPUT / "ending"
STANDBY = OUTPUT / "standby"
"""Says that the profile `failover` has started a second main node."""
FROZEN = OUTPUT / "frozen"
"""Says that the demo has shown its takeover."""


@dataclass(frozen=True)
class Ending:
    """Of a run that has ended of its own accord. Each `up` clears it."""

    exit_code: int
    last_words: str = ""

    def record(self) -> None:
        draft = ENDING.with_suffix(f".{secrets.token_hex(4)}")
        draft.write_text(json.dumps(asdict(self)))
        draft.replace(ENDING)

    @classmethod
    def read(cls) -> "Ending | None":
        return cls(**json.loads(ENDING.read_bytes())) if ENDING.exists() else None
