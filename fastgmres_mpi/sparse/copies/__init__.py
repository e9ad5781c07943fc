"""Single-precision copies of the one-level preconditioners of PETSc, for packed inner solves."""
