#!/bin/bash
#PBS -N sparsefr
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=12:00:00
#PBS -j oe
#PBS -V
#
# qsub pbs.sh
#
# PBS gives little warning, so the run watches the clock itself, and submits this script again if it
# had to stop. Load your MPI module and activate the environment first.

cd "$PBS_O_WORKDIR" || exit 1

mpiexec sparsefr run plate --set "n=${N:-4096}" "rotors=${ROTORS:-32}" \
    --segments "${SEGMENTS:-20000}" --out runs/plate --walltime "${WALLTIME:-11:50:00}"
status=$?

if [ $status -eq 75 ]; then
    qsub pbs.sh
fi
exit $status
