"""The little in which the databases differ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    fence: str
    """Ends a subquery, so that its expressions are worked out once and not copied to each of their uses."""
    number: str = "CAST({0} AS DOUBLE PRECISION)"
    ignores_case: bool = True
    """In the names of columns, even quoted ones."""
    escapes_backslashes: bool = False


DIALECTS = {
    "generic": Dialect("LIMIT 4000000000000000000 OFFSET 0"),
    "duckdb": Dialect(""),
    "sqlite": Dialect("LIMIT -1 OFFSET 0"),
    # A boolean cannot be cast to a float, even in a branch that is never taken. So numbers pass through text.
    "postgresql": Dialect(
        "OFFSET 0",
        "CASE WHEN pg_typeof({0}) = 'real'::regtype THEN {0}::text::real ELSE {0}::text::float8 END",
        ignores_case=False,
        escapes_backslashes=True,
    ),
}
DIALECTS["postgres"] = DIALECTS["postgresql"]
