"""Races fastGMRES against PETSc's Krylov methods, and against whole solvers."""
