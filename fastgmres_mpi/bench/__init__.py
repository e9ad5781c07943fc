"""Races fastGMRES against PETSc's Krylov methods."""
