"""Where a run lives while it runs, and the lease that says which main node may write there."""
