# shellcheck shell=bash disable=SC2034
# Everything that depends on your cluster. Edit this file, or name a copy in FASTGMRES_SITE.

# What slurm/submit passes to sbatch, ahead of its own command line.
sbatch_options=(
  # --account=my-project
  # --partition=compute
)

# Runs at the start of each job.
load_modules() {
  : # module load openmpi petsc python; export FASTGMRES_STACK=system
}

# The MPI's own mpiexec always suits it. For srun, take a plugin from `srun --mpi=list`:
#   launcher=(srun --mpi=pmix --cpu-bind=cores --kill-on-bad-exit)
launcher=(mpiexec --bind-to core)

# How often a job of requeue.sbatch may go back into the queue.
max_requeues=50
