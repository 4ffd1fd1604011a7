#!/bin/bash
# The paper's whole comparison under Slurm: five training jobs, then the benchmark as an array.
# From the repository's root, with the environment active and AAPM prepared:
#   bash benchmarks/full-size.sh aapm.h5 OUT [SBATCH_OPTION]...
# The same command again resumes whatever is unfinished, once no job of it is still queued.
set -euo pipefail
(($# >= 2)) || { echo "usage: $0 DATA.h5 OUT [SBATCH_OPTION]..." >&2 && exit 2; }
data=$1 out=$2 after=afterok
options=("${@:3}")

train() {
    local job
    job=$(sbatch --parsable "${options[@]}" training/one-node.sbatch "$@" --data "$data")
    after+=:${job%%;*}
}

train training/ncsnpp-paper.toml --out "$out/prior" --set batch=4 --set optimizer.warmup_images=20000
for method in cgan sin-4c-prn; do
    for views in 18 30; do
        train "training/$method.toml" --out "$out/baselines/$method-$views" \
            --set "network.views=$views"
    done
done
sbatch "${options[@]}" --dependency="$after" --array=0-15 training/array.sbatch \
    benchmark benchmarks/suites/full-size.toml --data "$data" --out "$out/report" \
    --prior "$out/prior/best.safetensors" --weights "$out/baselines"
