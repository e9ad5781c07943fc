"""Choosing a preconditioner: the structure of the matrix, the candidates and the selector."""
