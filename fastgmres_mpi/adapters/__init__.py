"""Adapters that present a KSP to the method, and our preconditioners to PETSc."""
