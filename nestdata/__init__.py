"""From the files people have to encoded rows, and from a stored model to predictions."""
