"""Statements of risk."""
