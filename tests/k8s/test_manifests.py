"""What can be checked of the chart and the kustomize files without a cluster."""

import copy
import re
import shutil
import subprocess
import sys

import kubernetes_validate
import pytest

from nestgrad.cli.environment import unknown_variables
from tests.k8s.manifests import K8S, container, environment, helm, helm_command, kustomize, pod_specs
from tests.support import program

OVERLAYS = [f"overlays/{each.name}" for each in sorted((K8S / "overlays").iterdir())]
OLDEST, NEWEST = "1.31", "1.37"
EVERYTHING = (
    "data=s3://bucket/table,label=3,out=gs://bucket/run,spares=2,mainnodes=2,failureDomain=zone,imagePullSecrets={pull}",
    "bucket.secret=keys,bucket.serviceAccount=reader,storage.className=fast",
    "tls.mainNodeSecret=one,tls.workerSecret=two,tls.mutual=true",
    "worker.nodeSelector.pool=spot,worker.tolerations[0].key=spot,worker.tolerations[0].operator=Exists",
)


def every_rendering():
    return [*map(kustomize, ["base", *OVERLAYS, "chaos-mesh", "files", "data"]), helm(), helm(*EVERYTHING)]


def selected(labels):
    """The services, of two runs in one namespace, whose pods carry all these labels."""
    objects = kustomize("base") | helm()
    pods = {
        name: each["spec"]["template"]
        for (kind, name), each in objects.items()
        if kind in ("Deployment", "Job")
    }
    return [name for name, pod in pods.items() if labels.items() <= pod["metadata"]["labels"].items()]


def test_the_kustomize_files_are_what_the_chart_renders():
    program("helm")
    done = subprocess.run([sys.executable, K8S / "render.py", "--check"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_every_object_fits_the_strict_schema(version):
    renderings = [kustomize("overlays/mtls"), kustomize("data"), helm(*EVERYTHING)]
    for each in {repr(each): each for objects in renderings for each in objects.values()}.values():
        assert kubernetes_validate.validate(each, version, strict=True) == version


def test_the_strict_schema_notices_a_misspelt_field():
    misspelt = copy.deepcopy(kustomize("base")["Deployment", "nestgrad-worker"])
    misspelt["spec"]["template"]["spec"]["enableServiceLink"] = False
    with pytest.raises(kubernetes_validate.ValidationError, match="enableServiceLink"):
        kubernetes_validate.validate(misspelt, NEWEST, strict=True)


def test_only_the_supervisor_has_a_token_and_no_pod_can_write_to_its_image():
    for objects in every_rendering():
        for pod in pod_specs(objects):
            (only,) = pod["containers"]
            assert pod.get("automountServiceAccountToken", True) == ("supervisor" in only["command"][-1])
            assert only["securityContext"]["readOnlyRootFilesystem"]


def test_the_defaults_leave_room_on_two_cores():
    objects = kustomize("base")
    requests = [pod["containers"][0]["resources"]["requests"]["cpu"] for pod in pod_specs(objects)]
    further_workers = int(environment(objects, "nestgrad-mainnode")["NESTGRAD_WORKERS"]) - 1
    requests += [container(objects, "nestgrad-worker")["resources"]["requests"]["cpu"]] * further_workers
    assert sum(int(request.removesuffix("m")) for request in requests) <= 1050  # kind's own pods take 950


def test_every_variable_is_known():
    for objects in every_rendering():
        for kind, name in objects:
            if kind == "Deployment" and not name.endswith("-files"):
                assert not list(unknown_variables(environment(objects, name)))


@pytest.mark.parametrize(("literals", "data"), [([], "train.csv"), (["NESTGRAD_DATA=mine.csv"], "mine.csv")])
def test_components_combine_and_leave_the_users_choice_alone(tmp_path, literals, data):
    copied = shutil.copytree(K8S, tmp_path / "k8s")
    components = [f"components/{name}" for name in ("own-data", "shared-data", "tls", "mtls")]
    generator = {"name": "nestgrad-options", "behavior": "merge", "literals": literals}
    own = {"resources": ["base"], "components": components, "configMapGenerator": [generator]}
    (copied / "kustomization.yaml").write_text(repr(own))
    objects = kustomize(copied)
    for name in ("nestgrad-mainnode", "nestgrad-worker"):
        variables = environment(objects, name)
        assert (variables["NESTGRAD_DATA"], variables["NESTGRAD_DATA_ROOT"]) == (data, "/data")
        assert {"NESTGRAD_TLS_CA", "NESTGRAD_TLS_CERT", "NESTGRAD_TLS_KEY"} <= variables.keys()
        assert {"/data", "/tls"} <= {mount["mountPath"] for mount in container(objects, name)["volumeMounts"]}


def test_options_become_variables_as_they_were_written(tmp_path):
    (values := tmp_path / "values.yaml").write_text(
        'label: "it\'s: #1\\n$(HOME)"\n'
        "options: {max-iter: 1000000, C: [0.1, 1], tol: 0, fit-intercept: false,"
        " allow: ['a:b', 'c:d'], wait-timeout: 5}"
    )
    variables = environment(helm("data=sample:iris", files=(values,)), "churn-mainnode")
    assert (
        variables.items()
        >= {
            "NESTGRAD_LABEL": "it's: #1\n$(HOME)",
            "NESTGRAD_MAX_ITER": "1000000",
            "NESTGRAD_C": "0.1,1",
            "NESTGRAD_TOL": "0",
            "NESTGRAD_FIT_INTERCEPT": "false",
            "NESTGRAD_ALLOW": "a:b c:d",
            "NESTGRAD_WAIT_TIMEOUT": "5",
        }.items()
    )


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ("lable=churned", "'lable' not allowed"),
        ("workers=0", "/workers"),
        ("out=../elsewhere", "/out"),
        ("data=train.csv", "dataClaim must name the claim"),
        ("dataClaim=mine", "data must name a file"),
        ("label=churned", "data is not set"),
        ("data=s3://key:secret@bucket/table", "put the credentials in bucket.secret"),
        ("tls.mutual=true", "TLS needs both"),
        ("options.maxiter=5", "options.maxiter is not an option of .* use one of max-iter"),
        ("options.workers=3", "options.workers cannot be set: use workers"),
    ],
)
def test_the_chart_refuses_values_that_would_go_wrong(values, error):
    done = subprocess.run(helm_command(values), capture_output=True, text=True)
    assert done.returncode
    assert re.search(error, done.stderr)


@pytest.mark.parametrize(
    ("values", "readers"),
    [
        ("data=s3://bucket/table", ["mainnode", "worker"]),
        ("data=s3://bucket/table,readBy=mainnode", ["mainnode"]),
        ("data=sample:iris,out=s3://bucket/run", ["mainnode"]),
    ],
)
def test_only_those_who_open_the_bucket_get_its_keys_and_a_route(values, readers):
    objects, services = helm(values, "bucket.secret=keys"), ("mainnode", "worker")
    keys = {"secretRef": {"name": "keys"}}
    assert [name for name in services if keys in container(objects, f"churn-{name}")["envFrom"]] == readers
    assert [
        name for name in services if objects["NetworkPolicy", f"churn-{name}"]["spec"].get("egress") == [{}]
    ] == readers


def test_a_render_repeats_itself_and_other_values_give_another_job():
    first, again = (subprocess.check_output(helm_command()) for _ in range(2))
    assert first == again
    assert "data" not in helm()["Secret", "churn-token"]
    renders = (helm(), helm("workers=3"), helm("out=other"), helm("spares=1"))
    assert len({name for objects in renders for kind, name in objects if kind == "Job"}) == len(renders)


@pytest.mark.parametrize(
    ("values", "roots"),
    [
        ("data=s3://bucket/table/day=*/part.csv", "s3://bucket/table"),
        (
            "data=s3://bucket/a.csv,options.validation=gs://other/held out/b.csv",
            "s3://bucket/a.csv gs://other",
        ),
        ("data=a.csv,dataClaim=mine,readBy=workers,options.validation=s3://bucket/b", "/data s3://bucket/b"),
    ],
)
def test_the_workers_may_read_all_that_they_are_sent_to(values, roots):
    objects = helm(values, "bucket.secret=keys")
    assert environment(objects, "churn-worker")["NESTGRAD_DATA_ROOT"] == roots
    assert {"secretRef": {"name": "keys"}} in container(objects, "churn-worker")["envFrom"]


def test_two_main_nodes_share_a_bucket_or_a_claim_that_both_can_mount():
    in_bucket, on_claim = helm("mainnodes=2,out=s3://bucket/run"), helm("mainnodes=2")
    assert "Claim" not in repr(in_bucket)
    assert on_claim["PersistentVolumeClaim", "churn-runs"]["spec"]["accessModes"] == ["ReadWriteMany"]
    assert "--connect=churn-mainnode:50051,churn-standby:50051" in container(on_claim, "churn-worker")["args"]
    assert all(
        "--standby" in container(on_claim, f"churn-{name}")["args"] for name in ("mainnode", "standby")
    )


def test_only_its_own_workers_may_reach_a_main_node():
    objects = kustomize("base")
    assert selected(objects["Service", "nestgrad-mainnode"]["spec"]["selector"]) == ["nestgrad-mainnode"]
    for name, direction, side, peer in (
        ("nestgrad-mainnode", "ingress", "from", "nestgrad-worker"),
        ("nestgrad-worker", "egress", "to", "nestgrad-mainnode"),
    ):
        policy = objects["NetworkPolicy", name]["spec"]
        assert selected(policy["podSelector"]["matchLabels"]) == [name]
        (rule,) = [rule for rule in policy[direction] if {"port": 50051} in rule["ports"]]
        assert [selected(each["podSelector"]["matchLabels"]) for each in rule[side]] == [[peer]]


def test_the_chaos_schedules_aim_at_our_pods_only():
    aims = {}
    for (kind, name), each in kustomize("chaos-mesh").items():
        if kind == "Schedule":
            selector = (each["spec"].get("podChaos") or each["spec"]["networkChaos"])["selector"]
            aims[name] = selected(selector["labelSelectors"])
    assert aims == {
        "nestgrad-kill-mainnode": ["nestgrad-mainnode"],
        "nestgrad-kill-worker": ["nestgrad-worker"],
        "nestgrad-partition-workers": ["nestgrad-worker"],
    }
