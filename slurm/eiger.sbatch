#!/bin/bash
# hpcdual on CSCS Eiger with the paper's 20 nodes of 128 cores. It follows CSCS's documentation and has
# not been run there. Submit from outside a uenv session, and write under $SCRATCH:
#   hpcdual submit CONFIG --site eiger --account PROJECT --output "$SCRATCH/run"
#SBATCH --job-name=hpcdual
#SBATCH --partition=normal
#SBATCH --nodes=20
#SBATCH --ntasks-per-node=128
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --uenv=prgenv-gnu/25.6:v2
#SBATCH --view=default
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

python=(python)
arguments=("$@")
launch=()  # Cray MPICH takes no --mpi.

# A requeued job must keep what it has finished.
for i in "${!arguments[@]}"; do
    if [[ ${arguments[i]} == --fresh && ${SLURM_RESTART_COUNT:-0} -gt 0 ]]; then unset 'arguments[i]'; fi
done

# Without --wait, the other ranks would wait for a dead one until the time limit. Killing them at once
# (--kill-on-bad-exit) could hit ranks that are about to exit 75, and so hide that status.
srun "${launch[@]}" --wait=20 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${python[@]}" -m hpcdual run "${arguments[@]}"
status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
