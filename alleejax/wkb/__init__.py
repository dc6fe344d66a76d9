"""The WKB approximation for large populations, by quadrature from any model's rates."""

from ._approximation import action, log_mte, log_quasi_stationary, validity

__all__ = ["action", "log_mte", "log_quasi_stationary", "validity"]
