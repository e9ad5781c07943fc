"""Access to PETSc's matrices, vectors and PCs, across its versions."""
