"""PETSc's objects, presented as `krylov` wants them."""
