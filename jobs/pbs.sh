#!/bin/bash
#PBS -N gpuargo-driver
#PBS -l select=1:ncpus=2:mem=8GB
#PBS -l walltime=48:00:00
#PBS -r y
#PBS -V
#
# Runs the driver as a batch job. With kind = "pbs" in the job file's [cluster] table, it submits the workers.
# If it is pre-empted or runs out of time, submitting it again resumes. From an environment that has gpuargo:
#
#   qsub -v JOB=jobs/global.toml,RUN=runs/global jobs/pbs.sh

set -eu
cd "$PBS_O_WORKDIR"
exec gpuargo sweep "$JOB" --out "$RUN"
