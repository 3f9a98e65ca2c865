#!/usr/bin/env bash
# A throwaway two-node Kubernetes in a network namespace with no route out. Run it as root.
#
#   cluster.sh up DIR           start a cluster, with its files in the new or empty folder DIR
#   cluster.sh load IMAGE       copy an image from Docker to the nodes
#   cluster.sh run COMMAND...   run a command in the cluster's network, with the administrator's KUBECONFIG
#   cluster.sh kill NODE        cut the power of node-1 or node-2
#   cluster.sh boot NODE        start it again
#   cluster.sh down             end the cluster, and delete all but DIR/logs
#
# On PATH: etcd, kube-apiserver, kube-controller-manager, kube-scheduler, kubelet, kube-proxy, kubectl,
# coredns, containerd 1.x, ctr, runc, ip, iptables, openssl, gcc. CNI_PATH: the CNI plugins' folder.
# node-1 is in zone-a. node-2 has no zone, and its pods have IPv6 as their first address, which probes use.
# NetworkPolicies are not enforced. Claims bind to folders that both nodes see, like network storage.
set -euo pipefail

NAME=${CLUSTER_NAME:-nestgrad-kubernetes} # of the network namespace and the cgroup subtree
LINK=/run/$NAME                           # to the cluster's folder, while it is up
DIR=$(realpath -m "$LINK")
NODES=(node-1 node-2)
NODE_IP=10.244.0.1
IPV6=fd00:10:244:
VOLUMES=32
PAUSE=localhost/pause:local

die() { echo "$NAME: $*" >&2; exit 1; }
holder() { awk -v name="$1/holder" '$1 == name {print $2}' "$DIR/pids"; }
inside() { nsenter --target "$(holder "$1")" --net --mount --wd="$PWD" "${@:2}"; }
run() { KUBECONFIG=$DIR/admin.conf KUBECACHEDIR=$DIR/cache nsenter --net="/run/netns/$NAME" "$@"; }
kube() { run kubectl "$@"; }
containers() { inside "$1" ctr --address "$DIR/$1/containerd.sock" --namespace k8s.io "${@:2}"; }
born() { sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk '$1 != "Z" {print $20}'; }
record() { echo "$1 $2 $(born "$2")" >>"$DIR/pids"; } # the start time guards against a reused id

await() {
    local deadline=$((SECONDS + 180))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || die "timed out on '$*'; see $DIR/logs, then run down"
        sleep 0.5
    done
}

start() { # NODE COMMAND...
    setsid nsenter --target "$(holder "$1")" --net --mount env -i PATH="$PATH" "${@:2}" \
        </dev/null &>>"$DIR/logs/$1/$2.log" &
    record "$1/$2" $!
}

stop() {
    local name pid birth
    while read -r name pid birth; do
        [[ $name == "$1" && -n $birth && $(born "$pid") == "$birth" ]] || continue
        kill -KILL "$pid" 2>/dev/null || true
        while [[ $(born "$pid") == "$birth" ]]; do sleep 0.1; done
    done <"$DIR/pids"
}

make_network() {
    ip netns add "$NAME"
    ip -n "$NAME" link set lo up
    ip -n "$NAME" link add cni0 address 02:00:0a:f4:00:01 type bridge
    ip -n "$NAME" address add "$NODE_IP/24" dev cni0
    ip -n "$NAME" address add 10.244.0.2/24 dev cni0
    ip -n "$NAME" address add "$IPV6:2/64" dev cni0 nodad
    ip -n "$NAME" link set cni0 up
    ip -n "$NAME" route add 10.96.0.0/24 dev cni0
    run sysctl -qw net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1
}

# All of a node's mounts live in a private mount namespace, and go with it.
make_node() {
    mkdir -p "$DIR/logs/$1" "$DIR/$1/cni"
    setsid nsenter --net="/run/netns/$NAME" unshare --mount sleep infinity </dev/null &>/dev/null &
    record "$1/holder" $!
    await grep -qx sleep "/proc/$!/comm"
    inside "$1" bash -es "$DIR/logs/$1" <<'END'
mount --make-rshared /
# Kubelet and containerd have these paths built in.
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/lib
mount --bind "$1" /var/log
# These names let the API server reach kubelets that pods cannot.
echo 127.0.0.1 localhost node-1 node-2 >/run/hosts && mount --bind /run/hosts /etc/hosts
# Kubelet would set these for the whole machine. Show it the values that it wants.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    file=$(mktemp -p /run) && echo "${setting#*=}" >"$file" && mount --bind "$file" "/proc/sys/${setting%=*}"
done
END
    local root
    for root in $(cgroup_roots); do mkdir -p "$root/$NAME-$1"; done
    if [[ -d /sys/fs/cgroup/cpuset ]]; then
        for root in /sys/fs/cgroup/cpuset/cpuset.{cpus,mems}; do cat "$root" >"${root%/*}/$NAME-$1/${root##*/}"; done
    fi
}

cgroup_roots() { findmnt --list --noheadings --types cgroup,cgroup2 --output TARGET; }

# One self-signed certificate and one administrator's token serve every component.
make_credentials() (
    umask 077
    openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=kubernetes -keyout "$DIR/tls.key" \
        -addext "subjectAltName=IP:127.0.0.1,IP:$NODE_IP,IP:10.96.0.1" -out "$DIR/tls.crt" 2>/dev/null
    token=$(openssl rand -hex 32)
    echo "$token,admin,admin,system:masters" >"$DIR/tokens.csv"
    tee "$DIR/admin.conf" >"$DIR/system.conf" <<END
apiVersion: v1
kind: Config
clusters: [{name: local, cluster: {server: "https://127.0.0.1:6443", certificate-authority: $DIR/tls.crt}}]
users: [{name: admin, user: {token: "$token"}}]
contexts: [{name: local, context: {cluster: local, user: admin}}]
current-context: local
END
)

configure_node() {
    local number=${1#node-} home=$DIR/$1 ranges
    ranges="[{\"subnet\": \"10.244.0.0/24\", \"rangeStart\": \"10.244.0.${number}00\", \"rangeEnd\": \"10.244.0.${number}54\"}]"
    [[ $1 == node-1 ]] || ranges+=", [{\"subnet\": \"$IPV6:/64\", \"rangeStart\": \"$IPV6:100\"}]"
    cat >"$home/containerd.toml" <<END
version = 2
root = "$home/containerd"
state = "/run/containerd"
grpc.address = "$home/containerd.sock"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$PAUSE"
restrict_oom_score_adj = true # a lower score needs CAP_SYS_RESOURCE
disable_apparmor = true
cni = {bin_dir = "$CNI_PATH", conf_dir = "$home/cni"}
END
    cat >"$home/cni/bridge.conflist" <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "hairpinMode": true,
  "ipam": {"type": "host-local", "ranges": [$ranges], "routes": [{"dst": "0.0.0.0/0", "gw": "$NODE_IP"}]}}]}
END
    cat >"$home/kubelet.yaml" <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://$home/containerd.sock
address: 127.0.0.1
port: 1025$number
healthzPort: 0
nodeLeaseDurationSeconds: 8
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
volumePluginDir: $DIR/plugins
cgroupDriver: cgroupfs
cgroupRoot: /$NAME-$1
failSwapOn: false
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
evictionHard: {nodefs.available: 0%, nodefs.inodesFree: 0%, imagefs.available: 0%}
imageGCHighThresholdPercent: 100
clusterDNS: [$NODE_IP]
clusterDomain: cluster.local
resolvConf: ""
END
}

configure_dns() {
    cat >"$DIR/Corefile" <<END
cluster.local {
    bind $NODE_IP
    kubernetes {
        ttl 1
        kubeconfig $DIR/system.conf
    }
}
. {
    bind $NODE_IP
    template ANY ANY {
        rcode NXDOMAIN
    }
}
END
}

# In the format of `docker save`.
make_pause_image() (
    mkdir "$DIR/pause" && cd "$DIR/pause"
    gcc -static -Os -x c -o pause - <<'END'
#include <signal.h>
#include <unistd.h>
static void leave(int number) { _exit(0); }
int main(void) { signal(SIGTERM, leave); signal(SIGCHLD, SIG_IGN); for (;;) pause(); }
END
    chmod 755 pause && tar -cf layer.tar pause
    cat >config.json <<END
{"architecture": "$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')", "os": "linux",
 "config": {"Entrypoint": ["/pause"], "User": "65535:65535"},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum layer.tar | cut -d' ' -f1)"]}}
END
    echo "[{\"Config\": \"config.json\", \"RepoTags\": [\"$PAUSE\"], \"Layers\": [\"layer.tar\"]}]" >manifest.json
    tar -cf ../pause.tar manifest.json config.json layer.tar
)

import_images() {
    local node imports=()
    for node in "${NODES[@]}"; do
        containers "$node" images import "$1" >/dev/null &
        imports+=($!)
    done
    for node in "${imports[@]}"; do wait "$node"; done
    rm "$1"
}

start_runtime() {
    start "$1" containerd --config "$DIR/$1/containerd.toml"
    await containers "$1" version
}

start_kubelet() {
    local identity=(--node-ip "$NODE_IP" --node-labels topology.kubernetes.io/zone=zone-a)
    [[ $1 == node-1 ]] || identity=(--node-ip "$IPV6:2,10.244.0.2")
    start "$1" kubelet --kubeconfig "$DIR/system.conf" --config "$DIR/$1/kubelet.yaml" \
        --root-dir "$DIR/$1/kubelet" --hostname-override "$1" "${identity[@]}"
}

kill_node() {
    local id
    stop "$1/kubelet"
    for id in $(containers "$1" tasks list --quiet 2>/dev/null); do
        containers "$1" tasks delete --force "$id" &>/dev/null || true
    done
}

# Local volumes, unlike hostPath, honour a pod's fsGroup.
make_volumes() {
    local number
    for number in $(seq $VOLUMES); do
        mkdir -p "$DIR/volumes/$number"
        cat <<END
---
apiVersion: v1
kind: PersistentVolume
metadata: {name: local-$number}
spec:
  capacity: {storage: 10Gi}
  accessModes: [ReadWriteOnce, ReadWriteMany]
  local: {path: $DIR/volumes/$number}
  nodeAffinity:
    required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: Exists}]}]}
END
    done | kube create -f - >/dev/null
}

up() {
    [[ ! -L $LINK && ! -e /run/netns/$NAME ]] || die "already up; run down first"
    [[ -x ${CNI_PATH:=/usr/lib/cni}/bridge ]] || die "set CNI_PATH to the folder of the CNI plugins"
    hash etcd kube-{apiserver,controller-manager,scheduler,proxy} kubelet kubectl coredns containerd ctr runc \
        ip iptables openssl gcc
    [[ ! $(realpath -m "$1") =~ ^/(run|var/lib|var/log)(/|$) ]] || die "the node mounts over $1; choose another folder"
    [[ -z $(ls -A "$1" 2>/dev/null | grep -vx logs) ]] || die "$1 is not empty"
    mkdir -p "$1" && touch "$1/pids"
    DIR=$(realpath "$1")
    ln -s "$DIR" "$LINK"
    make_network
    make_credentials
    configure_dns
    local node
    for node in "${NODES[@]}"; do make_node "$node"; configure_node "$node"; done

    # The control plane shares node-1's mounts, but not its fate.
    start node-1 etcd --data-dir /run/etcd --listen-client-urls http://127.0.0.1:2379 \
        --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380
    start node-1 kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $NODE_IP \
        --service-cluster-ip-range 10.96.0.0/24 --authorization-mode RBAC --token-auth-file "$DIR/tokens.csv" \
        --tls-cert-file "$DIR/tls.crt" --tls-private-key-file "$DIR/tls.key" \
        --service-account-key-file "$DIR/tls.crt" --service-account-signing-key-file "$DIR/tls.key" \
        --service-account-issuer https://kubernetes.default.svc --kubelet-preferred-address-types Hostname \
        --feature-gates PodTopologyLabelsAdmission=true # the default from 1.35 on
    for node in "${NODES[@]}"; do start_runtime "$node"; done
    make_pause_image
    import_images "$DIR/pause.tar"
    await kube get --raw /readyz

    local client=(--kubeconfig "$DIR/system.conf") alone=(--leader-elect=false --secure-port 0)
    start node-1 kube-controller-manager "${client[@]}" "${alone[@]}" --root-ca-file "$DIR/tls.crt" \
        --service-account-private-key-file "$DIR/tls.key" --flex-volume-plugin-dir "$DIR/plugins" \
        --node-monitor-grace-period 20s
    start node-1 kube-scheduler "${client[@]}" "${alone[@]}"
    for node in "${NODES[@]}"; do start_kubelet "$node"; done
    await kube wait --for=condition=Ready "${NODES[@]/#/node/}" --timeout=1s
    # The size of the connection table is a setting of the whole machine, so leave it.
    start node-1 kube-proxy "${client[@]}" --hostname-override node-1 --conntrack-max-per-core 0 --oom-score-adj 0
    start node-1 coredns -conf "$DIR/Corefile"
    make_volumes
    await kube get serviceaccount default
    echo "$NAME is up after $SECONDS s"
}

down() {
    [[ -L $LINK ]] || return 0
    local name node root
    for name in coredns kube-{proxy,scheduler,controller-manager,apiserver} etcd; do stop "node-1/$name"; done
    for node in "${NODES[@]}"; do
        kill_node "$node"
        stop "$node/containerd"
        stop "$node/holder"
        for root in $(cgroup_roots); do
            [[ ! -d $root/$NAME-$node ]] || find "$root/$NAME-$node" -depth -type d -delete
        done
    done
    [[ ! -e /run/netns/$NAME ]] || ip netns delete "$NAME"
    find "$DIR" -mindepth 1 -maxdepth 1 ! -name logs -exec rm -rf --one-file-system {} +
    rm "$LINK"
}

case ${1:-} in
up) up "${2:?usage: up DIR}" ;;
load) docker save --output "$DIR/image.tar" "${2:?usage: load IMAGE}" && import_images "$DIR/image.tar" ;;
run) KUBECONFIG=$DIR/admin.conf KUBECACHEDIR=$DIR/cache exec nsenter --net="/run/netns/$NAME" "${@:2}" ;;
kill) kill_node "${2:?usage: kill NODE}" ;;
boot) start_kubelet "${2:?usage: boot NODE}" ;;
down) down ;;
*) sed -n '2,14s/^# \?//p' "$0" >&2; exit 2 ;;
esac
