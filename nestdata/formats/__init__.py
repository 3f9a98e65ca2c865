"""A file for each format, read as parts that yield blocks of cells."""
