#!/bin/bash
# One fit over many nodes:  sbatch scripts/slurm.sh run.yaml
# Load the MPI module and activate the environment that holds verykool and mpi4py first.
# A job that runs out of time is queued again, and carries on from its checkpoint.
#SBATCH --job-name=verykool
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append

mpirun -n "$SLURM_NTASKS" verykool run "$@" &  # in the background, so that the trap can fire
fit=$!
# The ranks must end first. Any that outlived this script would keep the result's lock.
trap 'kill "$fit"; wait "$fit"; scontrol requeue "$SLURM_JOB_ID"' USR1
wait "$fit"
