#!/usr/bin/env bash
#SBATCH --job-name=gpe
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Run a case to its end over as many allocations as it takes:
#   sbatch docker/job.slurm CASE OUTPUT [options]                            (active environment)
#   GPE_IMAGE=gpe-dolfinx.sif sbatch docker/job.slurm CASE OUTPUT [options]  (Apptainer)
# Ten minutes before the time limit Slurm signals the ranks, which checkpoint and stop.
set -euo pipefail

if (($# < 2)) || [[ $2 == -* ]]; then
    echo "Usage: sbatch job.slurm CASE OUTPUT [options]" >&2
    exit 2
fi
case=$1
output=$2
shift 2

python=(python3)
if [[ -n ${GPE_IMAGE:-} ]]; then
    python=(apptainer exec "$GPE_IMAGE" python3)
fi

summary() {
    "${python[@]}" -c 'import json, sys; print(json.load(sys.stdin).get(sys.argv[1]))' "$1" \
        <"$output/summary.json"
}

steps_before=none
if [[ -e $output/summary.json ]]; then
    steps_before=$(summary steps_done)
fi

# After scancel the run also reads "stopped". Bash runs this once the ranks have checkpointed.
trap 'exit 143' TERM

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 \
    "${python[@]}" -m gpe_dolfinx "$case" --output "$output" --resume "$@"

status=$(summary status)
if [[ $status == stopped ]]; then
    steps_after=$(summary steps_done)
    if [[ $steps_after == "$steps_before" ]]; then
        echo "No step was taken, so the job is not requeued. Ask for more --time." >&2
        exit 1
    fi
    scontrol requeue "$SLURM_JOB_ID"
fi
