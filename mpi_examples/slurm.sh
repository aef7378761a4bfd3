#!/bin/bash
#SBATCH --job-name=sparsefr
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#
# sbatch slurm.sh [ARGUMENTS OF sparsefr run]
#
# Ten minutes before the limit, Slurm sends SIGUSR1 to the ranks. They checkpoint and exit 75, and
# the job puts itself back in the queue. Load your MPI module and activate the environment first.

if [ $# -eq 0 ]; then
    set -- plate --set n=4096 rotors=32 --segments 20000 --out "runs/$SLURM_JOB_NAME"
fi

# Where the site sets KillOnBadExit, the first rank to exit 75 would get the others killed.
srun --kill-on-bad-exit=0 sparsefr run "$@"
status=$?

if [ $status -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
