"""Observations, and the files that hold them."""
