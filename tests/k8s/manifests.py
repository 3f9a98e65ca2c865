"""The Kubernetes manifests, as kustomize and Helm render them."""

import functools
import subprocess

import yaml

from tests.support import ROOT, program

K8S = ROOT / "k8s"


def _objects(*command):
    """By kind and name."""
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return {
        (each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(done.stdout) if each
    }


@functools.cache
def kustomize(folder):
    return _objects(program("kubectl"), "kustomize", K8S / folder)


def helm_command(*values):
    return [program("helm"), "template", "churn", K8S / "chart", *(f"--set={each}" for each in values)]


@functools.cache
def helm(*values, files=()):
    return _objects(*helm_command(*values), *(f"--values={file}" for file in files))


def pod_specs(objects):
    for (kind, _), each in objects.items():
        if kind in ("Pod", "Deployment", "Job"):
            yield each["spec"] if kind == "Pod" else each["spec"]["template"]["spec"]


def container(objects, name):
    return objects["Deployment", name]["spec"]["template"]["spec"]["containers"][0]


def environment(objects, name):
    """What a Deployment's container gets, apart from Secrets."""
    variables, spec = {}, container(objects, name)
    for source in spec["envFrom"]:
        variables |= (
            objects["ConfigMap", source["configMapRef"]["name"]]["data"] if "configMapRef" in source else {}
        )
    return variables | {variable["name"]: variable.get("value") for variable in spec["env"]}
