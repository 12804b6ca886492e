# Shared by slurm.sh and two_nodes.sh. It starts the script again in namespaces of its own: the
# network there has only loopback, and every process and mount ends with the script.
if [ -z "${DBCTRL_ISOLATED:-}" ]; then
    [ "$(id -u)" = 0 ] || { echo "run this as root: it creates namespaces" >&2; exit 2; }
    DBCTRL_ISOLATED=1 exec unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$@"
fi
ip link set lo up
hostname localhost

root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
work=$(mktemp -d)
trap '[ $? = 0 ] && rm -rf "$work" || echo "FAILED; the logs are in $work" >&2' EXIT
cd "$work"

export OMP_NUM_THREADS=1
train=("$python" "$root/train.py" +task=qubit_prep task.duration=0.2 policy=recurrent
    policy.hidden=8 training.batch=8 training.validation_trajectories=8
    training.validation_every=10 evaluation.trajectories=8 evaluation.baselines=none logger=none)

same_run() { "$python" "$root/scripts/same_run.py" "$@"; }

# Run a command until it succeeds, for at most ten minutes.
wait_for() {
    local deadline=$((SECONDS + 600))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || { echo "gave up waiting for: $*" >&2; return 1; }
        sleep 0.2
    done
}
