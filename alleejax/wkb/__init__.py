"""The WKB approximation for large populations, by quadrature from any model's rates."""

from ._approximation import Path, action, log_mte, log_quasi_stationary, path, validity

__all__ = ["Path", "action", "log_mte", "log_quasi_stationary", "path", "validity"]
