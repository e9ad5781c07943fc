#!/usr/bin/env bash
# Weak scaling: a model problem that grows with the ranks. SIZE is the grid side on one rank.
#
#   slurm/submit -n 256 slurm/weak.sbatch MODEL:SIZE [OPTIONS OF fastgmres solve]
#
#SBATCH --job-name=fastgmres-weak
#SBATCH --time=1:00:00
#SBATCH --ntasks-per-core=1
#SBATCH --signal=B:USR1@120

# shellcheck source=slurm/common.sh
source "${FASTGMRES_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" ||
  { echo "submit this with slurm/submit, or from the checkout's top folder" >&2; exit 2; }

[[ ${1:-} =~ ^([a-z0-9]+)[:\(]([0-9]+)\)?$ ]] || die "name a model problem and size, as in convdiff3d:50"
model=${BASH_REMATCH[1]} size=${BASH_REMATCH[2]}
shift
if [[ $model = *3d ]]; then dimensions=3; else dimensions=2; fi
grown_matrix() { awk "BEGIN { printf \"$model:%.0f\", $size * $1 ^ (1 / $dimensions) }"; }
sweep grown_matrix "$@"
