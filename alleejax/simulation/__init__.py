"""Gillespie's direct method, over runs and grids at once."""
