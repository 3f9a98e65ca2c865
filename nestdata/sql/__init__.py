"""A model as one SELECT: `cells` reads the raw columns, `scores` applies the terms, and `export` the link."""
