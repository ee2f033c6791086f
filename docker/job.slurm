#!/bin/bash
# A job that requeues itself at its time limit and resumes from its store:
#
#     sbatch docker/job.slurm script.py:model --moments 3 --rtol 0.01
#
# The arguments may begin with another command than run: failure, quantiles or sobol.
#
# STORE     names the run directory; the result is also written to STORE.json.
# IMAGE     names an Apptainer image to run in, if any.
# LAUNCHER  starts the ranks, such as "srun --mpi=pmix". By default the first that works is taken.
# REQUEUES  limits how often the job comes back (100), in case its set-up never fits in the time.
#
#SBATCH --job-name=dolfinx-cvs
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# This script is warned so many seconds before the limit. Allow more than one solve.
#SBATCH --signal=B:USR1@180

warned='' step=''
trap 'warned=1; [[ -z $step ]] || kill -USR1 "$step"' USR1

BAD_INPUT=2 NOT_CONVERGED=3 INTERRUPTED=4 # the command's exit codes
KILLED_BY_WARNING=$((128 + $(kill -l USR1)))

# One task of an array has the array's own id, by which SLURM would understand all of them.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}
# A requeued job keeps its id, and so its store.
store=${STORE:-run-$SLURM_JOB_ID}
program=(dolfinx-cvs)
[[ -z ${IMAGE:-} ]] || program=(apptainer exec "$IMAGE" dolfinx-cvs)
case ${1:-} in
run | failure | quantiles | sobol) ;;
*) set -- run "$@" ;;
esac

# The ranks get the same SIGTERM from scancel as from the time limit; only SLURM knows which it was.
requeue_unless_cancelled() {
    scontrol show job "$job" | grep -Eq 'JobState=(RUNNING|TIMEOUT)|Reason=TimeLimit' ||
        exit "$INTERRUPTED"
    if ((${SLURM_RESTART_COUNT:-0} >= ${REQUEUES:-100})); then
        echo "job.slurm: not finished after ${REQUEUES:-100} requeues" >&2
        exit "$INTERRUPTED"
    fi
    exec scontrol requeue "$job"
}

trap requeue_unless_cancelled TERM
export SLURM_KILL_BAD_EXIT=1 # or the other ranks would wait for one that has died

# With the wrong --mpi, srun starts separate copies of one rank each.
find_launcher() {
    local said
    for LAUNCHER in srun "srun --mpi=pmi2" "srun --mpi=pmix" mpirun; do
        said=$(timeout 300 $LAUNCHER "${program[@]}" doctor --launcher 2>&1) && return
        if (($? == KILLED_BY_WARNING)) || [[ $warned ]]; then requeue_unless_cancelled; fi
    done
    echo "job.slurm: no launcher starts the ranks as one run; set LAUNCHER. mpirun said: $said" >&2
    exit 1
}

# MPICH 5 names its shared memory by the FNV-1a hash of the job and the step, and killed ranks leave
# it behind. A requeued job numbers its steps afresh, and they would crash on the old messages.
remove_old_shared_memory() {
    local name hash code i files=''
    for name in {,slurm.pmix.}"$SLURM_JOB_ID".{0..9}; do
        hash=2166136261
        for ((i = 0; i < ${#name}; i++)); do
            printf -v code %d "'${name:i:1}"
            hash=$(((hash ^ code) * 16777619 & 0xffffffff))
        done
        printf -v files '%s /dev/shm/mpich_*_%x_*' "$files" "$hash"
    done
    srun --mpi=none --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 sh -c "rm -f $files"
}

((${SLURM_RESTART_COUNT:-0} == 0)) || remove_old_shared_memory
[[ ${LAUNCHER:-} ]] || find_launcher
[[ -z $warned ]] || requeue_unless_cancelled

# In the background, so that the traps act at once. Each of them ends a wait.
$LAUNCHER "${program[@]}" "$@" --store "$store" --json "$store.json" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step"; done
wait "$step"
status=$?

# A warning kills a rank that has not yet loaded the package, and launchers report that variously.
case $status in
0 | "$BAD_INPUT" | "$NOT_CONVERGED") ;;
"$INTERRUPTED" | "$KILLED_BY_WARNING") requeue_unless_cancelled ;;
*) [[ -z $warned ]] || requeue_unless_cancelled ;;
esac
exit "$status"
