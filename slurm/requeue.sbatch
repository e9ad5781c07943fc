#!/usr/bin/env bash
# A solve that saves a checkpoint before each time limit and requeues itself, until it ends.
#
#   slurm/submit -n 64 slurm/requeue.sbatch MATRIX [OPTIONS OF fastgmres solve]
#
#SBATCH --job-name=fastgmres-requeue
#SBATCH --time=1:00:00
#SBATCH --ntasks-per-core=1
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/common.sh
source "${FASTGMRES_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" ||
  { echo "submit this with slurm/submit, or from the checkout's top folder" >&2; exit 2; }

# A requeued job keeps its number. A --checkpoint among the arguments comes later, and wins.
fastgmres "$tasks" solve --checkpoint "fastgmres-$SLURM_JOB_ID.checkpoint" "$@"
status=$?

if [ $status = "$stopped" ] && [ -z "$cancelled" ]; then
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "$max_requeues" ]; then
    echo "requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "not requeued: max_requeues is $max_requeues" >&2
  fi
fi
exit $status
