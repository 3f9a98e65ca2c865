"""Encoded rows, whether they came from files or from arrays: their checksums, summary and files on disk."""
