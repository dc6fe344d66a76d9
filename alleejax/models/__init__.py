"""Rates and the mean field."""
