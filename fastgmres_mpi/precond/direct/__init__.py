"""LU factorisations with pivoting, by MUMPS, SuperLU_DIST or SciPy."""
