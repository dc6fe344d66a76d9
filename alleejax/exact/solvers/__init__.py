"""Solvers for a chain that is given as arrays. They know no model."""
