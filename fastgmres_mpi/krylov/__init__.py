"""The method. It knows operators, local arrays and a communicator, and nothing of PETSc."""
