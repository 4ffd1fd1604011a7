#!/bin/bash
# Train on the GPUs of several nodes. From the repository's root, with the environment active:
#   sbatch --nodes=2 training/multi-node.sbatch RECIPE --data data.h5 --out RUN [--set KEY=VALUE]...
#SBATCH --job-name=ctrecon-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

source training/slurm.sh || exit
# The ranks meet on the node that runs this script. Jobs that share it need different ports.
endpoint=${MASTER_ADDR:-$(hostname)}:${MASTER_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
train --nnodes="$SLURM_JOB_NUM_NODES" --rdzv-backend=c10d --rdzv-endpoint="$endpoint" \
    --rdzv-id="$SLURM_JOB_ID" -- "$@"
