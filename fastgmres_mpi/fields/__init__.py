"""What the unknowns of a system are: found from its matrix, declared to PETSc, or hinted at."""
