"""Writes the kustomize files from the Helm chart. With --check, it only says which are out of date."""

import copy
import subprocess
import sys
from pathlib import Path
from typing import Any, TypeAlias

import yaml

Objects: TypeAlias = dict[tuple[str, str], dict[str, Any]]

K8S = Path(__file__).parent
HEADER = "# Written by k8s/render.py from k8s/chart. Change the chart, not this file.\n"

BASE = ["tokenSecret=nestgrad-token", "optionsConfigMap=nestgrad-options"]
_OWN_DATA = ["dataClaim=nestgrad-data", "data=train.csv"]
_TLS = ["tls.mainNodeSecret=nestgrad-mainnode-tls", "tls.workerSecret=nestgrad-worker-tls"]
COMPONENTS = {
    # Each is the difference between two sets of values.
    "own-data": ([], _OWN_DATA),
    "shared-data": (_OWN_DATA, [*_OWN_DATA, "readBy=workers"]),
    "bucket": ([], ["bucket.secret=nestgrad-bucket", "data=s3://set-NESTGRAD_DATA-to-your-bucket"]),
    "tls": ([], _TLS),
    "mtls": (_TLS, [*_TLS, "tls.mutual=true"]),
}
_FILES = ("Deployment", "nestgrad-files")


def template(values: list[str]) -> Objects:
    """The chart's objects for a release named nestgrad, without what only Helm needs."""
    command = [
        "helm",
        "template",
        "nestgrad",
        str(K8S / "chart"),
        *(f"--set={each}" for each in BASE + values),
    ]
    objects = {}
    for each in filter(None, yaml.safe_load_all(subprocess.check_output(command))):
        each["metadata"].pop("annotations", None)
        each.get("spec", {}).get("template", {}).get("metadata", {}).pop("annotations", None)
        objects[each["kind"], each["metadata"]["name"]] = each
    return objects


def difference(old: Any, new: Any) -> Any:
    """A strategic merge patch, for changes that only add or replace."""
    if isinstance(old, dict):
        return {key: difference(old.get(key), value) for key, value in new.items() if old.get(key) != value}
    if isinstance(old, list) and all("name" in entry for entry in old):
        named = {entry["name"]: entry for entry in old}
        changed = [entry for entry in new if entry not in old]
        return [{"name": entry["name"]} | difference(named.get(entry["name"]), entry) for entry in changed]
    return new


def patches(before: Objects, after: Objects) -> list[dict[str, Any]]:
    return [
        {"apiVersion": new["apiVersion"], "kind": kind, "metadata": {"name": name}}
        | difference(before[kind, name], new)
        for (kind, name), new in after.items()
        if new != before[kind, name]
    ]


def helper_pod(base: Objects, name: str, claim: str, mount: dict[str, Any]) -> dict[str, Any]:
    spec = copy.deepcopy(base[_FILES]["spec"]["template"]["spec"])
    spec["volumes"] = [{"name": mount["name"], "persistentVolumeClaim": {"claimName": claim}}]
    spec["containers"][0]["volumeMounts"] = [mount]
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}


def rendered() -> dict[str, list[dict[str, Any]]]:
    base = template([])
    runs, data = (
        {"name": "runs", "mountPath": "/runs", "readOnly": True},
        {"name": "data", "mountPath": "/data"},
    )
    files = {
        "base/run.yaml": [each for key, each in base.items() if key != _FILES],
        "files/pod.yaml": [helper_pod(base, "nestgrad-files", "nestgrad-runs", runs)],
        "data/pod.yaml": [helper_pod(base, "nestgrad-data", "nestgrad-data", data)],
    }
    for name, (before, after) in COMPONENTS.items():
        files[f"components/{name}/patch.yaml"] = patches(template(before), template(after))
    return files


def main(arguments: list[str]) -> int:
    stale = []
    for name, objects in rendered().items():
        path, text = (
            K8S / name,
            HEADER + yaml.safe_dump_all(objects, sort_keys=False, default_flow_style=None, width=110),
        )
        if arguments != ["--check"]:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            stale.append(name)
    if stale:
        print(f"out of date: {', '.join(stale)}; run python k8s/render.py", file=sys.stderr)
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
