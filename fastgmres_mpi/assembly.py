"""A released import path."""

from .petsc.assembly import matrix_from_rows, vector_from_rows

__all__ = ["matrix_from_rows", "vector_from_rows"]
