"""The processes of `bench --whole`: a second MPI job, which can be killed if a solver overruns."""
