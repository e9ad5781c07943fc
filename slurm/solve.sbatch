#!/usr/bin/env bash
# One solve. Two minutes before the time limit it stops and writes what it has.
#
#   slurm/submit -n 64 slurm/solve.sbatch MATRIX [OPTIONS OF fastgmres solve]
#
#SBATCH --job-name=fastgmres-solve
#SBATCH --time=1:00:00
#SBATCH --ntasks-per-core=1
#SBATCH --signal=B:USR1@120

# shellcheck source=slurm/common.sh
source "${FASTGMRES_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" ||
  { echo "submit this with slurm/submit, or from the checkout's top folder" >&2; exit 2; }

fastgmres "$tasks" solve "$@"
