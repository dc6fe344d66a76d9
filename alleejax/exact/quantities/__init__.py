"""The public functions, and the path from each to the core."""
