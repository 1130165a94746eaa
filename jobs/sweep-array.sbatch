#!/bin/bash
# A sweep as a job array: part K takes every PARTS-th point, and writes a file of its own.
# Parts that fail can be submitted again alone, as in `sbatch --array=3,7`.
#SBATCH --job-name=sweep
#SBATCH --array=1-11
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=500M
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
EXPERIMENT=${EXPERIMENT:-scepanovic-phases}  # it needs a seed
PARTS=${PARTS:-11}  # as many as in --array, and no more than the sweep has points
FOLDER=${FOLDER:-sweep}
MPI=${MPI:-pmix}  # pmix for Open MPI, pmi2 for MPICH; see `srun --mpi=list`
# Put your `module load` and `source .../bin/activate` lines here.

# A requeued job needs a new step number, or MPICH trips over the shared memory of a killed run.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do srun --nodes=1 --ntasks=1 --mpi=none true; done

mkdir -p "$FOLDER"
srun --mpi="$MPI" hpcsim run "$EXPERIMENT" --part "$SLURM_ARRAY_TASK_ID/$PARTS" \
    -o "$FOLDER/part-$SLURM_ARRAY_TASK_ID.h5" --resume
