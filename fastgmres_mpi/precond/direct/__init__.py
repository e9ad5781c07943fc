"""LU factorisations with pivoting, by MUMPS or by SciPy's SuperLU."""
