VERSION = "0.2.0"
UNNAMED_VERSION = "0.1.0"
"""That of the releases whose nodes do not send theirs."""
