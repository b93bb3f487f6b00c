#!/bin/bash
# hpcdual on any Slurm cluster. `hpcdual submit CONFIG` fills this in. By hand, with hpcdual's
# environment active:  sbatch --nodes=2 --ntasks-per-node=32 generic.sbatch CONFIG [OPTIONS]
#SBATCH --job-name=hpcdual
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
