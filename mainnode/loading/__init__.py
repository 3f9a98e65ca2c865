"""Gets the training data to where workers can load it."""

READ_BY = ("auto", "workers", "mainnode")
