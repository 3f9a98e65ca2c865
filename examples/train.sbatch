#!/bin/sh
# Train on a Slurm allocation: sbatch train.sbatch table.parquet --label churned
#SBATCH --job-name=nestgrad
#SBATCH --nodes=3
#SBATCH --exclusive
# Without --no-kill, Slurm ends the whole job when one node fails.
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append

# A requeued job keeps its number, so it finds its checkpoint in this folder and goes on from there.
exec nestgrad train "$@" --slurm --out "runs/$SLURM_JOB_ID" --resume
