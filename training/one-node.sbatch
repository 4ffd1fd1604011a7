#!/bin/bash
# Train on the GPUs of one node. From the repository's root, with the environment active:
#   sbatch training/one-node.sbatch RECIPE --data data.h5 --out RUN [--set KEY=VALUE]...
#SBATCH --job-name=ctrecon-train
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

source training/slurm.sh || exit
# Without --local-addr the ranks meet at the node's full name, which may not resolve.
train --standalone --local-addr=127.0.0.1 -- "$@"
