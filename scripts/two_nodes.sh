#!/usr/bin/env bash
# One training on two "machines", which are network namespaces joined by a virtual cable.
# Needs root and iproute2. PYTHON names the interpreter; the default is that of .venv.
set -euo pipefail
source "$(dirname "$0")/common.sh"
train+=(training.steps=20 training.start=random)

mkdir -p /run/netns && mount -t tmpfs none /run/netns
ip netns add node0
ip netns add node1
ip link add cable netns node0 type veth peer name cable netns node1
for rank in 0 1; do
    ip -n node$rank address add 192.0.2.$((rank + 1))/24 dev cable
    ip -n node$rank link set cable up
    ip -n node$rank link set lo up
done
# Each node looks up the other's name, and there is no name server to ask.
printf '127.0.0.1 localhost\n' >hosts
printf '%s192.0.2.%s node%s\n' "" 1 0 "" 2 1 ::ffff: 1 0 ::ffff: 2 1 >>hosts
mount --bind hosts /etc/hosts

echo "training on two nodes"
for rank in 0 1; do
    MASTER_ADDR=192.0.2.1 MASTER_PORT=29500 NODE_RANK=$rank GLOO_SOCKET_IFNAME=cable \
        ip netns exec node$rank timeout 900 "${train[@]}" trainer.num_nodes=2 hydra.run.dir=two \
        >node$rank.out &
    nodes[rank]=$!
done
wait "${nodes[0]}"
wait "${nodes[1]}"
echo "the second node sent $(ip netns exec node1 cat /sys/class/net/cable/statistics/tx_bytes) bytes"

echo "training in one process"
"${train[@]}" hydra.run.dir=one >one.out
same_run one two --tolerance 1e-5
