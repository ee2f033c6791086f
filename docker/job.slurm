#!/bin/bash
# A job that requeues itself at its time limit and resumes from its store:
#
#     sbatch docker/job.slurm script.py:model --moments 3 --rtol 0.01
#
# STORE names the run directory. IMAGE names an Apptainer image to run in, if any.
#
#SBATCH --job-name=dolfinx-cvs
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Every rank is warned this many seconds before the limit. Allow more than one solve.
#SBATCH --signal=USR1@180

# A requeued job keeps its id, and so its store.
store=${STORE:-run-$SLURM_JOB_ID}
container=()
[[ -z ${IMAGE:-} ]] || container=(apptainer exec "$IMAGE")

srun "${container[@]}" dolfinx-cvs run "$@" --store "$store" --json "$store.json"
status=$?

if [[ $status -eq 4 ]]; then  # stopped early, with everything saved
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
