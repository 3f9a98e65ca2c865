"""The commands of docs/kubernetes.md and of the chart's notes, on a live cluster."""

import json
import re
import shutil
import sys
import time
from datetime import datetime

import pytest

from tests import object_store
from tests.containers.reference import assert_matches_local_run, write_table
from tests.k8s.live import NODE_ADDRESS, documented, eventually
from tests.support import free_port, read_json

# One group, so that one cluster serves all. The first test also waits for it, and for the image.
pytestmark = [pytest.mark.deployment, pytest.mark.xdist_group("kubernetes"), pytest.mark.timeout(1200)]

ENDLESS = "options.optimizer=gd,options.tol=0,options.max-iter=1000000,options.delay-shift=0.1"
STATE = "python -c \"import urllib.request as web; print(web.urlopen('http://127.0.0.1:8080/api/state').read().decode())\""


def commands_in(notes, heading):
    return re.search(rf"{heading}.*\n((?:    .*\n)+)", notes)[1]


def fill_claim(namespace):
    table = write_table(namespace.folder / "train.csv", "churned")
    namespace(documented("Data on a claim")[0])
    return table, "--label", "churned"


def assert_nothing_left_running(namespace, release):
    eventually(lambda: not namespace.pods(release), f"the pods of {release} to go", 60)


def test_the_quick_start_trains_and_ends(namespace, tmp_path):
    (start,), (fetch, uninstall, fetch_later, delete) = documented("Run"), documented("Fetch the model")
    output = namespace(start)

    assert "slot 0 is ready on demo-worker-" in output
    assert output.count("model: /runs/run/model.json") == 1
    assert namespace.ending("demo") == "Complete"
    assert_nothing_left_running(namespace, "demo")
    namespace(*documented("In a script"))
    events = namespace.get("events")["items"]
    assert not [
        each["message"]
        for each in events
        if each["type"] == "Warning" or (each["reason"] == "Started" and each["count"] > 1)
    ]
    assert "model: /runs/run/model.json" in namespace(commands_in(output, "Follow it"))
    assert (
        commands_in(output, "fetch the model").replace(f" -n {namespace.name}", "").split() == fetch.split()
    )
    namespace(fetch)
    assert_matches_local_run(read_json(tmp_path / "run/summary.json"), tmp_path, "sample:breast-cancer")
    namespace(uninstall)
    assert not namespace.get("deployments,services,secrets,configmaps -l app.kubernetes.io/name")["items"]
    shutil.rmtree(tmp_path / "run")
    namespace(fetch_later + delete)
    assert (tmp_path / "run/model.json").exists()


def test_a_rendered_chart_trains_and_a_changed_render_makes_the_cluster_smaller(namespace):
    (apply,) = documented("With helm template")
    namespace(apply.replace("workers=2", f"workers=3,{ENDLESS}"))
    eventually(lambda: len(namespace.pods("demo", "worker")) == 3, "three workers")
    token = namespace.get("secret/demo-token")["data"]
    namespace(apply.replace("workers=2", f"workers=2,{ENDLESS}"))
    eventually(lambda: namespace.get("deployment/demo-worker")["spec"]["replicas"] == 2, "a smaller cluster")
    eventually(
        lambda: "objective" in namespace("kubectl logs deployment/demo-mainnode", expect=None), "a round"
    )
    assert namespace.get("secret/demo-token")["data"] == token


def test_a_failure_that_will_not_pass_ends_the_run_and_is_described(namespace):
    fill_claim(namespace)
    runs = {
        "scheme": (
            "options.scheme=covr",
            "main node ended with exit code 2: .*'covr' is not",
        ),
        "data": ("dataClaim=nestgrad-data,data=gone.csv", "main node ended with exit code 2: .*gone.csv"),
        "workers": ("options.fail-prob=2", "workers ended with exit code 2: --fail-prob must be"),
        "alone": (
            "storage.className=none,options.connect-timeout=3",
            "workers ended with exit code 1: no main node",
        ),
    }
    for release, (values, _) in runs.items():
        namespace.install(release, "workers=2", values)

    for release, (_, cause) in runs.items():
        assert namespace.ending(release) == "Failed"
        assert_nothing_left_running(namespace, release)
        assert re.search(f"RunFailed .*{cause}", namespace(f"kubectl describe job/{release}"))
        job = namespace.get(f"job/{release}")
        assert re.search(cause, job["metadata"]["annotations"]["nestgrad/failure"])

    namespace("helm upgrade scheme k8s/chart --reuse-values --set options.scheme=cover")
    assert namespace.ending("scheme-r2") == "Complete"


@pytest.mark.parametrize(("mode", "is_shared"), [("ReadWriteOnce", False), ("ReadOnlyMany", True)])
def test_workers_mount_a_claim_only_if_every_node_can(namespace, mode, is_shared):
    namespace(f"sed s/ReadWriteOnce/{mode}/ k8s/data/claim.yaml | kubectl apply -f -")
    manifests = namespace(f"{documented('Data on a claim')[1].strip()} --dry-run=server")
    assert manifests.count('claimName: "nestgrad-data"') == 1 + is_shared
    assert ("NESTGRAD_DATA_ROOT" in manifests) == is_shared


def test_kustomize_trains_on_own_data_over_tls(namespace, tmp_path):
    job = fill_claim(namespace)
    start, fetch, again = documented("Kustomize")
    namespace(*documented("TLS"))
    output = namespace(start)

    assert "(join token, TLS)" in output
    assert namespace.ending("nestgrad") == "Complete"
    namespace(fetch)
    summary = read_json(tmp_path / "run/summary.json")
    assert (summary["data"], summary["rows"]) == ("train.csv", 300)
    assert_matches_local_run(summary, tmp_path, *job)

    mine = tmp_path / "k8s/mine/kustomization.yaml"
    mine.write_text(mine.read_text().replace("components/tls", "components/tls, ../components/mtls"))
    mine.write_text(mine.read_text().replace("literals: [", "literals: [NESTGRAD_OUT=/runs/second, "))
    namespace(again)
    assert namespace.ending("nestgrad") == "Complete"
    output = namespace("kubectl logs job/nestgrad")
    assert "(join token, mutual TLS)" in output
    assert "model: /runs/second/model.json" in output


@pytest.fixture
def in_store(own_cluster, namespace, tmp_path):
    """Runs Python code with `store`, an S3 server that holds the table."""
    endpoint, _ = f"{NODE_ADDRESS}:9000", write_table(tmp_path / "train.csv", "churned")
    server, variables = object_store.server_command(tmp_path / "store", NODE_ADDRESS, 9000)
    namespace.environment |= variables | object_store.client_variables(f"http://{endpoint}")

    def in_store(code, expect=0):
        place = f"endpoint_override='{endpoint}', scheme='http', region='{object_store.REGION}'"
        store = f"fs.S3FileSystem({place}, allow_bucket_creation=True)"
        return namespace(f'{sys.executable} -c "from pyarrow import fs; store = {store}; {code}"', expect)

    with namespace.running(" ".join(server)):
        put = "fs.copy_files('train.csv', 'bucket/table/part-0.csv', destination_filesystem=store); print(1)"
        eventually(lambda: in_store(f"store.create_dir('bucket'); {put}", None), "the store")
        yield in_store


def test_a_standby_goes_on_when_the_node_of_the_leader_loses_power(
    own_cluster, namespace, in_store, tmp_path
):
    install = documented("Data in a bucket")[0].strip()
    namespace(f"{install} --set mainnodes=2,readBy=workers,workers=4,options.tolerance=2,{ENDLESS}")
    assert not namespace.get("pvc")["items"]

    def log_of(pod):
        return namespace(f"kubectl logs --timestamps {pod['metadata']['name']}", expect=None)

    def roles():
        pods = sorted(
            namespace.pods("churn", "mainnode,standby"), key=lambda pod: "standing by" in log_of(pod)
        )
        return (
            len(pods) == 2
            and "would survive" in log_of(pods[0])
            and "standing by" in log_of(pods[1])
            and pods
        )

    leader, standby = eventually(roles, "a leader with workers on both nodes, and a standby", 400)
    workers = [pod["spec"]["nodeName"] for pod in namespace.pods("churn", "worker")]
    assert sorted(workers) == ["node-1", "node-1", "node-2", "node-2"], "only node-1 has a zone"
    struck_at = datetime.now().astimezone()
    own_cluster("kill", node := leader["spec"]["nodeName"])
    try:
        line = eventually(lambda: re.search(r"^(\S+) round \d+: objective", log_of(standby), re.M), "a round")
        pause_s = (datetime.fromisoformat(line[1]) - struck_at).total_seconds()
        print(f"training went on {pause_s:.1f} s after the loss of power")
    finally:
        own_cluster("boot", node)
    namespace("helm upgrade churn k8s/chart --reuse-values --set options.tol=1e-6,options.delay-shift=0")
    assert namespace.ending("churn-r2") == "Complete"
    summary = in_store("print(store.open_input_file('bucket/models/churn/summary.json').read().decode())")
    assert_matches_local_run(json.loads(summary), tmp_path, tmp_path / "train.csv", "--label", "churned")


def test_workers_read_a_bucket_and_the_model_goes_there(namespace, in_store, tmp_path):
    (install,) = documented("Data in a bucket")
    notes = namespace(f"{install.strip()} --set readBy=workers --set 'data=s3://bucket/table/*.csv'")
    output = namespace(commands_in(notes, "Follow it"))

    assert "The model will be s3://bucket/models/churn/model.json" in notes
    assert "model: s3://bucket/models/churn/model.json" in output
    assert namespace.ending("churn") == "Complete"
    summary = json.loads(
        in_store("print(store.open_input_file('bucket/models/churn/summary.json').read().decode())")
    )
    assert summary["bytes_served"] == 0
    assert object_store.SECRET_KEY not in output + namespace(
        "kubectl get configmaps,deployments,jobs -o yaml"
    )
    assert_matches_local_run(summary, tmp_path, tmp_path / "train.csv", "--label", "churned")


class EndlessRun:
    """The documented run on a claim, made to go on until it is told to converge."""

    def __init__(self, namespace, *values):
        self.namespace, self.job = namespace, fill_claim(namespace)
        install = documented("Data on a claim")[1].strip()
        self.notes = namespace(f"{install} --set {','.join([ENDLESS, *values])}")

    def await_training(self, without=()):
        """Until a main node whose pod is not among these has ended a round. Returns its pod."""

        def training():
            for pod in self.namespace.pods("churn", "mainnode"):
                name = pod["metadata"]["name"]
                if name not in without and "objective" in self.namespace(f"kubectl logs {name}", expect=None):
                    return pod
            return None

        return eventually(training, "training to go on")

    def await_workers(self, count):
        """A pod that runs may not have joined yet, and one that was told to go may not have left."""

        def joined():
            state = self.namespace(f"kubectl exec deployment/churn-mainnode -- {STATE}", expect=None) or "{}"
            workers = [w for w in json.loads(state).get("workers", []) if w["state"] in ("ready", "spare")]
            pods = {pod["metadata"]["name"] for pod in self.namespace.pods("churn", "worker")}
            return len(workers) == count and {worker["name"] for worker in workers} == pods and workers

        return eventually(joined, f"{count} workers to join")

    def finish(self, job):
        self.namespace(
            "helm upgrade churn k8s/chart --reuse-values --set options.tol=1e-6,options.delay-shift=0"
        )
        assert self.namespace.ending(job) == "Complete"
        assert "resuming after round" in self.namespace(f"kubectl logs job/{job}")
        self.namespace(commands_in(self.notes, "fetch the model"))
        folder = self.namespace.folder
        assert_matches_local_run(summary := read_json(folder / "run/summary.json"), folder, *self.job)
        return summary


def test_a_run_is_watched_grown_evicted_and_changed(namespace):
    forward, add_worker, upgrade, _ = documented("While it runs")
    run = EndlessRun(namespace, "readBy=mainnode")
    main = run.await_training()

    port = free_port()
    with namespace.running(forward.replace("8080", f"{port}:8080")) as printed:
        eventually(lambda: "Forwarding from" in printed(), "the forwarded port")
        assert (
            json.loads(namespace(STATE.replace("python", sys.executable).replace("8080", str(port))))["round"]
            > 0
        )

    namespace(add_worker)
    run.await_workers(3)

    with namespace.running(commands_in(run.notes, "Follow it")) as followed:
        namespace("kubectl exec deployment/churn-mainnode -- sh -c 'kill 1'", expect=None)
        eventually(lambda: "resuming after round" in followed(), "the log to follow the restart")

        for _ in range(5):
            name, started = main["metadata"]["name"], time.monotonic()
            (worker, *_) = namespace.pods("churn", "worker")
            evicted_at = evict(namespace, name)
            evict(namespace, worker["metadata"]["name"])
            main = run.await_training(without=[name])
            pause_s = time.monotonic() - started
        print(f"training went on {pause_s:.1f} s after the fifth eviction")
        # A Job would have paused for 160 s by now. How fast a pod then starts depends on the machine.
        assert (
            datetime.fromisoformat(main["metadata"]["creationTimestamp"]) - evicted_at
        ).total_seconds() < 10
        eventually(lambda: followed().count("resuming after round") >= 2, "the log to follow the new pod")
        assert "was restarted after exit code 143" in followed()
        assert "was replaced by pod churn-mainnode-" in followed()
    assert namespace("kubectl logs job/churn").partition("resuming")[0].count("scheme, 2 workers") == 2

    refusal = namespace("helm upgrade churn k8s/chart --reuse-values --set options.C=3 2>&1", expect=1)
    assert (
        'c was "1.0" and would be "3". It is left as it is. To start a new run, also set another out'
        in refusal
    )
    assert run.await_training()["metadata"]["name"] == main["metadata"]["name"]

    namespace(upgrade)
    run.await_training(without=[main["metadata"]["name"]])
    settings = run.finish("churn-r3")["settings"]
    assert (settings["workers"], settings["scheme"]) == (3, "cover")


def evict(namespace, pod):
    eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}})
    now = datetime.now().astimezone()
    path = f"/api/v1/namespaces/{namespace.name}/pods/{pod}/eviction"
    namespace(f"echo '{eviction}' | kubectl create --raw {path} -f -")
    return now


def test_a_run_survives_a_drain_and_the_death_of_a_node(own_cluster, namespace):
    run = EndlessRun(namespace, "readBy=workers", "deadNodeSeconds=1", "failureDomain=zone")
    run.await_training()
    workers = run.await_workers(2)
    nodes = {pod["metadata"]["name"]: pod["spec"]["nodeName"] for pod in namespace.pods("churn", "worker")}
    for worker in workers:
        assert worker["zone"] == {"node-1": "zone-a", "node-2": "node-2"}[nodes[worker["name"]]]

    def all_ready_on(node):
        pods = namespace.pods("churn", "mainnode,worker,supervisor")
        ready = [
            pod for pod in pods if any(each["ready"] for each in pod["status"].get("containerStatuses", []))
        ]
        return len(ready) == 4 and {pod["spec"]["nodeName"] for pod in ready} == {node} and ready

    drain, uncordon = documented("While it runs")[3].replace("$NODE", "node-1").splitlines()
    try:
        namespace(drain)
        pods = eventually(lambda: all_ready_on("node-2"), "the pods to leave node-1")
    finally:
        namespace(uncordon)
    assert all(":" in pod["status"]["podIP"] for pod in pods), "these probes should have used IPv6"
    assert {worker["zone"] for worker in run.await_workers(2)} == {"node-2"}
    run.await_training()

    own_cluster("kill", "node-2")
    try:
        eventually(lambda: all_ready_on("node-1"), "the pods to leave the dead node")
        assert {worker["zone"] for worker in run.await_workers(2)} == {"zone-a"}
        run.await_training()
    finally:
        own_cluster("boot", "node-2")
    assert run.finish("churn-r2")["bytes_served"] == 0
