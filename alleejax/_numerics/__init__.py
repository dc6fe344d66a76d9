"""Scaled arithmetic, loops, quadrature, searches and random numbers. No ecology."""
