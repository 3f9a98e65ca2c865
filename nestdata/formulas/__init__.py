"""Model formulas. `parsing` turns the text into terms, `learning` fits them to the training rows, and the
resulting `design` expands any rows into features. No step runs the user's text as code."""
