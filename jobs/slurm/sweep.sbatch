#!/bin/bash
# A sweep or an ensemble, whose runs go to ranks as they come free. The job requeues itself until
# all are finished. For K ranks to share each lattice, add --set run.method=split --ranks-per-run K.
#
#   sbatch --ntasks 256 sweep.sbatch RUN_FILE [OUT.h5] [options of hpcsim run]

#SBATCH --job-name=hpcsim-sweep
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the site's MPI and the environment that has hpcsim, unless your shell has them already:
# module load openmpi
# source ~/venvs/hpcsim/bin/activate

set -u
run_file=${1:?give a run file, as in: sbatch sweep.sbatch study.toml}
shift
output=$(basename -- "$run_file" .toml).h5
if [[ ${1:-} == *.h5 ]]; then
    output=$1
    shift
fi

((${SLURM_RESTART_COUNT:-0})) && echo "requeue $SLURM_RESTART_COUNT of at most 100"

# No --ntasks is set above, since it would override a request by nodes.
tasks=${SLURM_NTASKS:-$((${SLURM_JOB_NUM_NODES:-1} * ${SLURM_NTASKS_PER_NODE:-1}))}

# The MPI library's own mpiexec suits most sites. Others need "srun --mpi=pmix" or the like.
read -r -a launcher <<<"${HPCSIM_LAUNCHER:-mpiexec -n $tasks}"

# Leave time for a checkpoint: five minutes, or a quarter of a short job.
budget=()
job=$SLURM_JOB_ID
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$job" --format %e)
if [[ $end =~ ^[0-9]+$ ]]; then
    left=$((end - $(date +%s)))
    margin=${HPCSIM_MARGIN_SECONDS:-$((left < 1200 ? left / 4 : 300))}
    budget=(--max-minutes "$(LC_ALL=C awk -v s=$((left - margin)) 'BEGIN {print (s > 0) * s / 60}')")
fi

# Runs a command, passing on SLURM's warning. It returns only if the command finished its work.
finish_or_requeue() {
    local status warned=0 seen
    "$@" &
    trap 'warned=$((warned + 1)); kill -USR1 $!' USR1
    while seen=$warned; wait $!; status=$?; ((warned > seen)); do :; done
    trap : USR1
    ((status == 0)) && return
    if ((status == 75 || (warned && status > 128))) && ((${SLURM_RESTART_COUNT:-0} < 100)); then
        scontrol requeue "$job"
    fi
    exit "$status"
}

finish_or_requeue "${launcher[@]}" hpcsim run --output="$output" --resume \
    ${budget[@]+"${budget[@]}"} "$@" -- "$run_file"
