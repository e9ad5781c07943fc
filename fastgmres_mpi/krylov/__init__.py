"""The Krylov solver. It knows operators, local arrays and a communicator, and nothing of PETSc.

`method` is the paper's algorithm and `policy` tunes it. The modules here run it to its end.
"""
