#!/bin/bash
# Submit with: qsub CASE_kldnn.pbs.sh
# If the time runs out, submit it again: the job resumes.
# For more than one node, fill in [cluster] in CASE_kldnn.toml; this job then submits the workers.
#PBS -N kldnn
#PBS -l select=1:ncpus=16:mem=32gb
#PBS -l walltime=24:00:00

# Activate the environment that holds pestpp-surrogate and your model here.

pestpp-surrogate "$PBS_O_WORKDIR/CASE.pst" --workers "$NCPUS"
