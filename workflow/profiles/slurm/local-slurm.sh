#!/usr/bin/env bash
# Run a command beside a throwaway single-node Slurm:  sudo local-slurm.sh COMMAND [ARGUMENT...]
#
# It needs Debian's slurm-wlm, munge and iproute2. The daemons and the command run in a network namespace
# that has only loopback, because srun listens on every interface whatever the configuration says.
# The key, the configuration and the state live in a temporary folder, apart from any installed Slurm.
set -euo pipefail

fail() {
    echo "local-slurm.sh: $1" >&2
    exit 2
}

[[ $# -gt 0 ]] || fail "give a command to run, such as sinfo"
[[ $EUID -eq 0 ]] || fail "slurmd and the network namespace need root"
PATH=$PATH:/usr/sbin:/sbin
for tool in slurmctld slurmd munged mungekey unshare ip; do
    command -v "$tool" >/dev/null || fail "$tool is missing: apt-get install slurm-wlm munge iproute2"
done
if [[ $1 != --inside ]]; then
    exec unshare --net bash "$0" --inside "$@"
fi
shift

ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves no name while 127.0.0.1 is the only address
state=$(mktemp -d /tmp/ovb-slurm.XXXXXX)
chmod 755 "$state"
daemons=()

stop() {
    if [[ ${#daemons[@]} -eq 3 ]]; then
        timeout 10 scancel --user root || true
        for _ in {1..30}; do
            [[ -n $(timeout 5 squeue --noheader) ]] || break
            sleep 1
        done
    fi
    for ((place = ${#daemons[@]} - 1; place >= 0; place--)); do
        kill "${daemons[place]}" 2>/dev/null || true
        wait "${daemons[place]}" || true
    done
    rm -rf "$state"
}
trap stop EXIT

wait_for() {
    for _ in {1..60}; do
        if "$@"; then return; fi
        sleep 0.5
    done
    tail -n 20 "$state"/*.log >&2
    fail "Slurm did not start"
}

node_is_idle() {
    [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]
}

node=$(hostname --short)
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=local
SlurmctldHost=$node(127.0.0.1)
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
NodeName=$node NodeAddr=127.0.0.1 CPUs=$(env -u OMP_NUM_THREADS nproc) RealMemory=$(awk '/MemTotal/ {print int($2 / 1024)}' /proc/meminfo)
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
EOF
mkdir "$state/controller" "$state/spool" "$state/bin"

# Snakemake drops SLURM_CONF from the environment before it calls srun inside a job.
printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(command -v srun)" >"$state/bin/srun"
chmod +x "$state/bin/srun"
PATH=$state/bin:$PATH

mungekey --create --keyfile "$state/munge.key"
munged --foreground --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" &>"$state/munged.log" &
daemons+=($!)
wait_for test -S "$state/munge.socket"
slurmctld -D &>"$state/slurmctld.log" &
daemons+=($!)
slurmd -D -N "$node" &>"$state/slurmd.log" &
daemons+=($!)
wait_for node_is_idle

"$@"
