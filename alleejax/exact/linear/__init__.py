"""Solving with s − Q by state elimination, stored or streamed; and the adjoint of that."""
