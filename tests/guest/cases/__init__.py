"""Each function named case_* takes a Bench, and may return figures to print."""
