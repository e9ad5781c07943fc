#!/usr/bin/env bash
# A job array that benchmarks one matrix in each element, counting from 1.
#
#   slurm/submit -n 16 --array=1-3 slurm/bench.sbatch A B C [OPTIONS OF fastgmres bench]
#
#SBATCH --job-name=fastgmres-bench
#SBATCH --time=1:00:00
#SBATCH --ntasks-per-core=1

# shellcheck source=slurm/common.sh
source "${FASTGMRES_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" ||
  { echo "submit this with slurm/submit, or from the checkout's top folder" >&2; exit 2; }

matrices=()
while [ $# -gt 0 ] && [[ $1 != -* ]]; do
  matrices+=("$1")
  shift
done
count=${#matrices[@]} index=${SLURM_ARRAY_TASK_ID:-0}
[ "$count" -gt 0 ] || die "name the matrices, ahead of any options"
if [ "$index" -lt 1 ] || [ "$index" -gt "$count" ]; then die "submit this with --array=1-$count"; fi

fastgmres "$tasks" bench "${matrices[index - 1]}" \
  --json "fastgmres-bench-$SLURM_ARRAY_JOB_ID-$index.json" "$@"
