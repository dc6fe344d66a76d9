"""How long does a small population last? Exact extinction times on JAX.

The public names are listed in `__init__.pyi` and load on first use, so that importing the
package, and `alleejax --help`, cost nothing.
"""

import lazy_loader as _lazy

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
