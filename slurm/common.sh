# shellcheck shell=bash
# What the job scripts share. Site settings are in site.sh.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=slurm/site.sh
source "${FASTGMRES_SITE:-$root/slurm/site.sh}" || exit 2
load_modules || exit 2
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 BLIS_NUM_THREADS=1

tasks=${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}
readonly stopped=3 # the solver's exit status after a signal or its time limit

die() {
  echo "${SLURM_JOB_NAME:-job}: $*" >&2
  exit 2
}

# SLURM warns only this shell of the time limit. On SIGTERM it signals the ranks itself.
warned="" cancelled=""
trap 'warned=1' USR1
trap 'cancelled=1' TERM

# fastgmres RANKS ARGUMENTS...: runs the command on that many ranks and returns its status.
fastgmres() {
  local ranks=$1 pid told="" status
  shift
  "$root/run" exec true || return # any set-up happens here, where no warning can kill it
  [ -z "$warned$cancelled" ] || return $stopped
  # In the background, as bash runs no trap while it waits for a foreground command.
  "$root/run" exec "${launcher[@]}" -n "$ranks" fastgmres "$@" &
  pid=$!
  while kill -0 $pid 2>/dev/null; do
    if [ -n "$warned" ] && [ -z "$told" ]; then
      kill -USR1 $pid
      told=1
    fi
    wait $pid
  done
  wait $pid
  status=$?
  # A warning that comes while the ranks are starting kills them, with nothing lost. Launchers
  # then return its number, with or without 128. Death by any other signal is a crash.
  if [ -n "$told" ] && [ $((status % 128)) = "$(kill -l USR1)" ]; then return $stopped; fi
  return $status
}

# sweep MATRIX_FOR ARGUMENTS...: a solve for each rank count, then a table of them. MATRIX_FOR is
# a function from a rank count to a matrix. Returns the highest exit status.
sweep() {
  local matrix_for=$1 folder=$SLURM_JOB_NAME-$SLURM_JOB_ID counts=() reports=() worst=0 ranks status
  shift
  read -ra counts <<<"${FASTGMRES_RANKS:-}"
  if [ ${#counts[@]} = 0 ]; then
    for ((ranks = 1; ranks < tasks; ranks *= 2)); do counts+=("$ranks"); done
    counts+=("$tasks")
  fi
  mkdir -p -- "$folder" || exit 2
  for ranks in "${counts[@]}"; do
    fastgmres "$ranks" solve "$("$matrix_for" "$ranks")" --json "$folder/$ranks.json" "$@"
    status=$?
    if [ -f "$folder/$ranks.json" ]; then reports+=("$folder/$ranks.json"); fi
    if [ $status -gt $worst ]; then worst=$status; fi
    if [ $status = 2 ] || [ -n "$warned$cancelled" ]; then break; fi
  done
  if [ ${#reports[@]} -gt 0 ]; then "$root/run" exec python "$root/slurm/table.py" "${reports[@]}"; fi
  return $worst
}
