"""The `fastgmres` command. A module for each subcommand; importing one starts no MPI."""
