"""What intake accepts. Past a limit it refuses before it allocates."""

MAX_FEATURES = 2**24
MAX_COLUMNS = 2**16
MAX_CLASSES = 1_000
MAX_LEVELS = 1_000_000
"""Of all text columns together."""
MAX_LEVEL_CHARACTERS = 64_000_000
"""Of all levels together."""
MAX_LINE_CHARACTERS = 2**24

BLOCK_CHARACTERS = 2**22
BLOCK_CELLS = 2**20
"""The last two size the pieces in which text and tables are read, and so set the memory in use."""
