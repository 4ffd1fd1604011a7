# What the job scripts share. They source this file, so submit them from the repository's root.

STOPPED=75 # what `ctrecon train` exits with when it has saved on a signal

# A job that holds GPUs must fail rather than leave them idle. A later --device overrides this.
DEVICE=${SLURM_JOB_GPUS:+--device=cuda}

# Slurm's SIGTERM must not end this shell, and the job with it, while the ranks are saving.
trap : TERM

# Whether an exit status is that of a stop, or of death by SIGUSR1 or SIGTERM.
was_stopped() {
    (($1 == STOPPED || $1 == 128 + $(kill -l USR1) || $1 == 128 + $(kill -l TERM)))
}

# Run a command once on each node. Slurm sends its warning signals to job steps only.
on_each_node() {
    srun --ntasks-per-node=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" "$@"
}

# Exit with a status, and go back into the queue if it is that of a stop.
finish() {
    local job=$SLURM_JOB_ID
    # An array's bare number would stand for all of its tasks.
    [[ -z ${SLURM_ARRAY_JOB_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    # A job that no longer counts as running was cancelled, or Slurm has requeued it already.
    if was_stopped "$1" && [[ $(squeue --noheader --jobs="$job" --format=%T) == RUNNING ]]; then
        echo "Requeueing job $job" >&2
        scontrol requeue "$job"
    fi
    exit "$1"
}

# train TORCHRUN_OPTION... -- ARGUMENT...: run `ctrecon train ARGUMENT...` on every rank.
train() {
    local options=() statuses launcher
    while [[ $1 != -- ]]; do options+=("$1") && shift; done
    shift
    statuses=$(mktemp -d "$PWD/.job-$SLURM_JOB_ID-XXXX") || exit
    on_each_node python training/node.py "${options[@]}" --nproc-per-node="${RANKS_PER_NODE:-gpu}" \
        --no-python bash training/rank.sh "$statuses" train $DEVICE "$@"
    launcher=$?
    set -- $(find "$statuses" -type f -exec cat {} +)
    rm -r "$statuses"
    finish "$(outcome "$launcher" "$@")"
}

# outcome LAUNCHER RANK...: one exit status for the run. A failure outweighs the end of the run,
# and that a stop, since torchrun stops the other ranks in both cases.
outcome() {
    local result=$1 status
    shift
    for status; do
        if was_stopped "$status"; then
            ((result == 0)) || result=$STOPPED
        else
            result=$status
            ((status == 0)) || break
        fi
    done
    echo "$result"
}
