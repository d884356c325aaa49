"""What `"auto"` runs on a large convex problem on a grid: ADMM with a penalty for each term and no inner solve."""
