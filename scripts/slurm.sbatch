#!/usr/bin/env bash
# Runs one jaxsz command on all tasks of a Slurm job, and goes on after preemption or the time
# limit. Submit it from an environment that has jaxsz, with your cluster's sizes:
#
#   sbatch --nodes=2 --gpus-per-node=8 --cpus-per-task=32 --time=4:00:00 scripts/slurm.sbatch \
#     train segmenter --data /shared/store --out /shared/runs/first
#
#SBATCH --job-name=jaxsz
#SBATCH --requeue
#SBATCH --signal=TERM@180
#SBATCH --open-mode=append

# Since Slurm 22.05, srun does not take this over from sbatch.
if [[ -n ${SLURM_CPUS_PER_TASK-} ]]; then export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK; fi

# This shell gets a SIGTERM only when Slurm itself cancels or requeues the job.
ended_by_slurm=false
trap 'ended_by_slurm=true' TERM

srun jaxsz "$@" --coordinator auto
status=$?

# 143 is a task that was warned of the job's end, and has saved its step.
if ((status == 143)) && ! $ended_by_slurm; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
