"""What intake accepts, counted after decompression. Past a limit it refuses before it allocates."""

MAX_FEATURES = 2**24
MAX_COLUMNS = 2**16
MAX_CLASSES = 1_000
MAX_LEVELS = 1_000_000
"""Of all text columns together."""
MAX_LEVEL_CHARACTERS = 64_000_000
"""Of all levels together."""
DEFAULT_HASH_BITS, MAX_HASH_BITS = 20, 23
MAX_LINE_CHARACTERS = 2**24
MAX_BUFFER_BYTES = 2**28
MAX_BATCH_BYTES = 2**30
USUAL_COMPRESSION = 100
"""A Parquet page or an Arrow buffer, and an Arrow record batch, are unpacked whole. They may pass their
limits only if they are compressed less than this many times, so a small file cannot fill the memory."""
MAX_JSON_DEPTH = 32
MAX_SHEET_BYTES = 2**30
MAX_WORKBOOK_PART_BYTES = 2**26
"""A workbook's styles and shared texts, which are held whole."""

BLOCK_CHARACTERS = 2**22
BLOCK_CELLS = 2**20
"""These two size the blocks in which text and tables are read, and so set the memory in use."""
HELD_STREAM_BYTES = 2**26
"""A longer stream that an estimator is given passes through temporary files."""
PIECE_BYTES = 2**24
"""A larger file is cut into pieces of about this size, where its format allows."""

MAX_TERMS = 100_000
"""Of a formula."""
MAX_TERM_FACTORS = 8
MAX_KNOTS = 200
"""Columns of one spline, or bins of one column."""
FEW_PIECES = 8
"""Data of fewer pieces has its row groups cut into slices, which keeps that many cores busy."""
