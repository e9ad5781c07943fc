#!/usr/bin/env bash
# Strong scaling: one system on 1, 2, 4, ... ranks, or on those listed in FASTGMRES_RANKS.
#
#   slurm/submit -n 256 slurm/strong.sbatch MATRIX [OPTIONS OF fastgmres solve]
#
#SBATCH --job-name=fastgmres-strong
#SBATCH --time=1:00:00
#SBATCH --ntasks-per-core=1
#SBATCH --signal=B:USR1@120

# shellcheck source=slurm/common.sh
source "${FASTGMRES_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" ||
  { echo "submit this with slurm/submit, or from the checkout's top folder" >&2; exit 2; }

[ $# -gt 0 ] || die "name a matrix"
matrix=$1
shift
same_matrix() { echo "$matrix"; }
sweep same_matrix "$@"
