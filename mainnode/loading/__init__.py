"""Gets the training data to where workers can load it."""
