#!/bin/bash
# Submit with: sbatch CASE_kldnn.slurm.sh
# If the time runs out, submit it again: the job resumes.
# For more than one node, fill in [cluster] in CASE_kldnn.toml; this job then submits the workers.
#SBATCH --job-name=kldnn
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=24:00:00

# Activate the environment that holds pestpp-surrogate and your model here.

pestpp-surrogate "CASE.pst" --workers "$SLURM_CPUS_PER_TASK"
