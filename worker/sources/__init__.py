"""A file for each way in which a worker gets a chunk."""
