"""Grids, tiles, threads and derivative rules."""
