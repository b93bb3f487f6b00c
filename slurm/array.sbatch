#!/bin/bash
# The cases of a study, spread over a job array. `hpcdual submit CONFIG --array N` fills this in.
# Afterwards, `hpcdual run CONFIG` finds all cases done and writes results.csv and the plots.
#SBATCH --job-name=hpcdual
#SBATCH --array=0-7
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

python=(python)
arguments=("$@")
launch=()  # --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI, nothing for Cray MPICH

arguments+=(--part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT")

# Without --wait, the other ranks would wait for a dead one until the time limit. Killing them at once
# (--kill-on-bad-exit) could hit ranks that are about to exit 75, and so hide that status.
srun "${launch[@]}" --wait=20 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${python[@]}" -m hpcdual run "${arguments[@]}"
status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)); then
    # Not SLURM_JOB_ID: the last task has the id of the whole array.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
