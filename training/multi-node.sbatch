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
# The c10d backend would pick a first node of its own, and send the ranks to its full name.
train --nnodes="$SLURM_JOB_NUM_NODES" --rdzv-backend=static \
    --master-addr="${MASTER_ADDR:-$(hostname)}" \
    --master-port="${MASTER_PORT:-$((20000 + SLURM_JOB_ID % 10000))}" -- "$@"
