"""What is summed over the rows."""
