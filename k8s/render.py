"""Writes the version wherever the image is named, the chart's list of options, and the kustomize files.

With --check, it only says which files are out of date.
"""

import copy
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import click
import yaml

from nestcore.version import VERSION
from nestdata.options import DataOptions
from nestgrad.cli import mainnode, worker
from nestgrad.mainnode.run.checkpoint import FREE_TO_CHANGE
from nestgrad.mainnode.settings import Settings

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
_NAMING_THE_VERSION = (
    "chart/Chart.yaml", "chart/values.yaml", "../docker-compose.yml",
    "../docs/compose.md", "../docs/kubernetes.md",
)  # fmt: skip


def template(values: list[str]) -> Objects:
    """The chart's objects for a release named nestgrad, without what only Helm needs."""
    command = [
        "helm",
        "template",
        "nestgrad",
        str(K8S / "chart"),
        *(f"--set={each}" for each in BASE + values),
    ]
    objects, text = (
        {},
        re.sub(r"\bnestgrad-[0-9a-f]{8}\b", "nestgrad", subprocess.check_output(command, text=True)),
    )
    for each in filter(None, yaml.safe_load_all(text)):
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


def options() -> dict[str, Any]:
    """`fixed` are those that may not change when a run resumes."""
    parameters = {
        str(each.envvar).removeprefix("NESTGRAD_").lower().replace("_", "-"): each
        for each in (*mainnode.command.params, *worker.command.params)
    }
    job = {field.name.lower().replace("_", "-") for field in (*fields(Settings), *fields(DataOptions))}
    free = {"validation", "validation-labels-file", *(name.replace("_", "-") for name in FREE_TO_CHANGE)}
    fixed = sorted({"data", *job & parameters.keys() - free})
    defaults = {name: parameters[name].default for name in fixed}
    return {
        "names": sorted(parameters),
        "fixed": fixed,
        "defaults": {
            name: str(one).lower() for name, one in defaults.items() if isinstance(one, str | int | float)
        },
        "choices": {
            name: list(each.type.choices)
            for name, each in parameters.items()
            if isinstance(each.type, click.Choice)
        },
    }


def files() -> Iterator[tuple[str, str]]:
    """Each is made only once those before it have been written."""
    for name in _NAMING_THE_VERSION:
        text = (K8S / name).read_text()
        yield (
            name,
            re.sub(
                r"(nestgrad:|^version: |^appVersion: )\d+\.\d+\.\d+", rf"\g<1>{VERSION}", text, flags=re.M
            ),
        )
    style: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": 110}
    yield "chart/options.yaml", "# Written by k8s/render.py.\n" + yaml.safe_dump(options(), **style)
    for name, objects in rendered().items():
        yield name, HEADER + yaml.safe_dump_all(objects, **style)


def main(arguments: list[str]) -> int:
    stale = []
    for name, text in files():
        path = K8S / name
        if arguments != ["--check"]:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            stale.append(name)
    if stale:
        print(f"out of date: {', '.join(stale)}; run python k8s/render.py", file=sys.stderr)
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
