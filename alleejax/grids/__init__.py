"""Sweeps over grids that are never held whole, and their stores."""
