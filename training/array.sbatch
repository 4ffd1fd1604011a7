#!/bin/bash
# Share slices among the tasks of a job array. From the repository's root:
#   sbatch --array=0-7 training/array.sbatch reconstruct|benchmark ARGUMENT...
# To repeat some tasks, say how many there were: SHARDS=8 sbatch --array=2,5 ...
#SBATCH --job-name=ctrecon-shard
#SBATCH --array=0-3
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

source training/slurm.sh || exit
on_each_node ctrecon "$1" $DEVICE "${@:2}" \
    --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}"
finish $?
