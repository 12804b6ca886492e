#!/usr/bin/env bash
# A sweep, a batch job and a DDP job on a one-node SLURM cluster that this script starts.
# Needs root, Debian's slurm-wlm, munge and iproute2, and the extra `slurm`.
# PYTHON names the interpreter; the default is that of .venv.
set -euo pipefail
source "$(dirname "$0")/common.sh"

ip address add 127.0.0.2/8 dev lo # else getaddrinfo tells SLURM that there is no IPv4
export SLURM_CONF=$work/slurm.conf GLOO_SOCKET_IFNAME=lo
mkdir state spool
cat >slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket,cred_expire=30
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=trial Nodes=localhost Default=YES
CONF
mungekey --create --keyfile munge.key
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" 2>munge.log &
wait_for test -S munge.socket
slurmctld -D 2>slurmctld.log &
slurmd -D 2>slurmd.log &
is_idle() { [ "$(sinfo --noheader --format %T)" = idle ]; }
is_pending() { [ "$(squeue --noheader --jobs "$1" --format %T)" = PENDING ]; }
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
wait_for is_idle

# Requeue job $1 once its log, $2, shows a checkpoint, as pre-emption would.
requeue() {
    wait_for grep -q 'step 20/' "$2"
    scontrol requeue "$1"
    wait_for is_pending "$1"
}
# It went on from a checkpoint if it began twice, and took step 10 once.
resumed() { [ "$(grep -c 'run folder' "$1") $(grep -c 'step 10/' "$1")" = "2 1" ]; }

long=("${train[@]}" training.steps=300)
echo "one process, without SLURM"
"${long[@]}" training.start=random hydra.run.dir=alone >alone.log 2>&1

echo "a sweep of which one job is requeued and one fails"
"${long[@]}" --multirun training.start=random,missing hydra/launcher=slurm hydra.sweep.dir=sweep \
    hydra.launcher.partition=trial hydra.launcher.cpus_per_task=1 >sweep.out 2>sweep.log &
sweep=$!
log=sweep/.submitit/1_0/1_0_0_log.err
requeue 1_0 $log
wait $sweep && exit 1
tail -n 3 sweep.log
grep -q '1 of 2 jobs' sweep.log
resumed $log
same_run alone sweep/0

echo "one process in an allocation of four tasks, beside a stray checkpoint, requeued"
echo stray >hpc_ckpt_1.ckpt
job=$(sbatch --parsable --ntasks=4 --output batch.log --open-mode append --wrap \
    "${long[*]@Q} training.start=random")
requeue "$job" batch.log
wait_for queue_is_empty
resumed batch.log
same_run alone runs/qubit_prep/*

echo "one training on the two tasks of an srun"
timeout 900 srun --ntasks=2 "${long[@]}" training.start=random trainer=ddp hydra.run.dir=ddp \
    >ddp.log 2>&1
same_run alone ddp --tolerance 1e-3
