#!/bin/bash
# An ensemble: ranks take replicas as they need them, and all ranks write one file.
# If time runs out, submit it again: it carries on.
#SBATCH --job-name=ensemble
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=500M
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
EXPERIMENT=${EXPERIMENT:-itoh-press}
RESULTS=${RESULTS:-ensemble.h5}
MPI=${MPI:-pmix}  # pmix for Open MPI, pmi2 for MPICH; see `srun --mpi=list`
# Put your `module load` and `source .../bin/activate` lines here.

# A requeued job needs a new step number, or MPICH trips over the shared memory of a killed run.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do srun --nodes=1 --ntasks=1 --mpi=none true; done

srun --mpi="$MPI" hpcsim run "$EXPERIMENT" -o "$RESULTS" --resume
