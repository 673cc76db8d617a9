#!/bin/bash
#SBATCH --job-name=gpuargo-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=48:00:00
#SBATCH --requeue
#
# Runs the driver as a batch job. With kind = "slurm" in the job file's [cluster] table, it submits the workers.
# If it is pre-empted or runs out of time, submitting it again resumes. From an environment that has gpuargo:
#
#   sbatch --export=ALL,JOB=jobs/global.toml,RUN=runs/global jobs/slurm.sh

set -eu
exec gpuargo sweep "$JOB" --out "$RUN"
