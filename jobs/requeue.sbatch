#!/bin/bash
# A run longer than the time limit. Warned by USR1, it writes a checkpoint and stops,
# and the job goes back into the queue until the run is done. Pre-emption and lost nodes requeue
# it too, and cost at most the time since the last checkpoint.
#SBATCH --job-name=long-run
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=500M
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
EXPERIMENT=${EXPERIMENT:-lee-final}
RESULTS=${RESULTS:-long-run.h5}
MPI=${MPI:-pmix}  # pmix for Open MPI, pmi2 for MPICH; see `srun --mpi=list`
# Put your `module load` and `source .../bin/activate` lines here.

# A requeued job needs a new step number, or MPICH trips over the shared memory of a killed run.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do srun --nodes=1 --ntasks=1 --mpi=none true; done

before=$(hpcsim status "$RESULTS" 2>/dev/null)
srun --mpi="$MPI" hpcsim run "$EXPERIMENT" -o "$RESULTS" --resume
code=$?

# The file decides, since srun's exit code may be that of a rank which Slurm killed as it was leaving.
after=$(hpcsim status "$RESULTS" 2>/dev/null)
if [ "$after" != "$before" ]; then
    case ${after%%$'\n'*} in
    *": finished, "*" replicas done") code=0 ;;
    *": stopped, "*" replicas done") scontrol requeue "$SLURM_JOB_ID" ;;
    esac
fi
exit "$code"
