"""One fit on the cluster: its job, its rounds, and the verification of its sums."""
