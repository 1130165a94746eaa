#!/bin/bash
# A report, once another job or a whole array has succeeded. Name the results after the script:
#   id=$(sbatch --parsable jobs/ensemble.sbatch)
#   sbatch --dependency=afterok:$id jobs/analysis.sbatch ensemble.h5
# A folder stands for all the results in it, such as an array's.
#SBATCH --job-name=analysis
#SBATCH --ntasks=1
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --kill-on-invalid-dep=yes
RESULTS=${1:-ensemble.h5}
REPORT=${REPORT:-report.html}
# Put your `module load` and `source .../bin/activate` lines here.

if [ -d "$RESULTS" ]; then
    hpcsim-analyze report "$RESULTS"/*.h5 -o "$REPORT"
else
    hpcsim-analyze report "$RESULTS" -o "$REPORT"
fi
