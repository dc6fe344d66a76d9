"""Exact results from the master equation, for any model."""
