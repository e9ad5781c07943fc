"""Packed storage, orderings, the halo, products and triangular solves. It knows no PETSc."""
