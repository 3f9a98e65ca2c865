"""Notices a NESTGRAD_ variable that nothing reads, which is usually a misspelt option."""

import difflib
from collections.abc import Iterable, Iterator, Mapping

PREFIX = "NESTGRAD_"

# One environment often serves several commands. Their options are listed here, because importing every
# command would cost a worker seconds and much memory. A test keeps the list complete.
OPTIONS = """
LEASE_TIMEOUT STANDBY CORRUPT_PROB VERIFY
ALLOW AT AUDIT C CATEGORICAL CLASS_WEIGHT COMM_DELAY COMPOSE CONNECT CONNECT_TIMEOUT CRASH_PROB DATA
DIALECT FORMULA TABLE TO
DATA_ROOT DATA_SIZE DECIMAL DELAY_RATE DELAY_SHIFT DELAY_TRACE DELIMITER DROP DRY_RUN ENCODING FAIL_PROB
FAMILY FIT_INTERCEPT FOLDS FORMAT HEADER HTTP ID IMAGE_FORMAT INDEX_BASE INSECURE JSON L1_RATIO LABEL
LABELS_FILE LABEL_WEIGHTS LEARNING_RATE LINGER LIST LISTEN LOCK_TIMEOUT LOG_FORMAT MAX_GAP MAX_GROWTH
CLUSTER_BY COVARIANCE EXPOSURE FOLD_BY LINK THETA
MAX_ITER MAX_TOLERANCE MAX_UNFINISHED MEMORY MISSING NAME NOT_MISSING NUMERIC OFFSET OPTIMIZER OUT OVERWRITE
PLOT POWER PREDICT_OUT QUANTILES QUIET QUOTE READ_BY REJOIN_TIMEOUT RESUME ROUNDS SCENARIO SCHEME SEED SHEET
SIGNAL_DELAY SIMULATE SKIP_ROWS SLACK SPARES STALL_TIMEOUT STANDARD_ERRORS THREADS TLS_CA TLS_CERT TLS_KEY
TLS_SERVER_NAME TOKEN_FILE TOL TOLERANCE VALIDATION VALIDATION_FRACTION VALIDATION_LABELS_FILE WAIT_TIMEOUT
WEIGHT WORKERS WORK_DIR ZONE ZONES
HOSTS PROCESSES REMOTE_COMMAND SLURM SSH_COMMAND
HASH HASH_BITS REFERENCE
"""
_COMPOSE = """
BASE_IMAGE DATA_DIR IMAGE MAINNODE_RESTARTS OFFLINE PUBLISH_GRPC PUBLISH_HTTP PUBLISH_STANDBY_HTTP
RUN RUNS_DIR TLS_DIR UID
"""
KNOWN = frozenset(PREFIX + name for name in f"TOKEN {OPTIONS} {_COMPOSE}".split())


def _set_by_kubernetes(environment: Mapping[str, str]) -> tuple[str, ...]:
    """How the variables begin that Kubernetes sets for each Service, such as nestgrad-mainnode."""
    services = [name.removesuffix("_SERVICE_HOST") for name in environment if name.endswith("_SERVICE_HOST")]
    return tuple(f"{service}_{kind}" for service in services for kind in ("SERVICE_", "PORT"))


def unknown_variables(environment: Mapping[str, str], also_known: Iterable[str] = ()) -> Iterator[str]:
    """A warning for each. It never shows the value, which may be a secret."""
    known, injected = KNOWN.union(also_known), _set_by_kubernetes(environment)
    for name in sorted(environment):
        if name.upper().startswith(PREFIX) and name not in known and not name.startswith(injected):
            endings = [each.removeprefix(PREFIX) for each in known]
            nearest = difflib.get_close_matches(name.upper().removeprefix(PREFIX), endings, 1, cutoff=0)
            yield f"{name} is not a setting and has no effect; the nearest name is {PREFIX}{nearest[0]}"
