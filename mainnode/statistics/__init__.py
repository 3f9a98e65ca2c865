"""What is built on a fit: a penalty chosen by cross-validation, and standard errors."""
