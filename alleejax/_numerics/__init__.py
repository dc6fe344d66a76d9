"""Tiling, scaled arithmetic, quadrature, roots and derivative rules. No ecology."""
