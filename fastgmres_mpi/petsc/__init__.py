"""All that knows a Mat, a Vec or a PC, and PETSc's versions."""
