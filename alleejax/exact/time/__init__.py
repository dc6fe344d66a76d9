"""Carrying a distribution through time: over one gap, and along a timeline of gaps."""
