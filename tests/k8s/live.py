"""A live cluster, and a namespace in it where a test types what a user would."""

import contextlib
import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from tests.containers.engine import clean_environment, run, unique_name
from tests.support import ROOT, program, unavailable

SCRIPT = Path(__file__).with_name("cluster.sh")
NODE_ADDRESS = "10.244.0.1"
_PROGRAMS = "kubelet kube-apiserver etcd coredns containerd ctr runc ip iptables openssl gcc"


class UsersCluster:
    prefix = ()

    def __init__(self, kubeconfig):
        self.kubeconfig = Path(kubeconfig).expanduser().absolute()


class OwnCluster:
    """`prefix` runs a command in its network."""

    def __init__(self):
        programs = [program(name) for name in _PROGRAMS.split()]
        if os.geteuid():
            unavailable("starting Kubernetes needs root; or name a cluster in TEST_KUBECONFIG")
        name = unique_name()
        self._folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir="/tmp"))  # sockets need a short path
        plugins = os.environ.get("CNI_PATH") or Path(programs[0]).resolve().parents[1] / "lib/cni"
        self._environment = os.environ | {"CLUSTER_NAME": name, "CNI_PATH": str(plugins)}
        self.prefix, self.kubeconfig = ("nsenter", f"--net=/run/netns/{name}"), self._folder / "admin.conf"
        # It acts when its input closes, so the cluster goes however the tests end.
        sweep = ["sh", "-c", 'read _; "$0" down && rm -r "$1"', SCRIPT, self._folder]
        self._sweeper = subprocess.Popen(
            sweep, stdin=subprocess.PIPE, env=self._environment, start_new_session=True
        )

    def __call__(self, *arguments):
        run(SCRIPT, *arguments, env=self._environment)

    def start(self, image):
        self("up", self._folder)
        self("load", image)

    def close(self):
        self._sweeper.communicate()
        assert self._sweeper.returncode == 0, "the cluster was not removed"


def documented(heading):
    """The shell blocks under a heading of docs/kubernetes.md."""
    section = (ROOT / "docs/kubernetes.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


class Namespace:
    """Commands run in `folder`, which has a copy of k8s/ and docker/."""

    def __init__(self, cluster, image, folder):
        self.cluster, self.folder, self.name = cluster, folder, f"nestgrad-test-{secrets.token_hex(4)}"
        for name in ("k8s", "docker"):
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("wheels", "mine"))
        kubeconfig = folder / "kubeconfig"
        view = ["config", "view", "--flatten", "--minify", f"--kubeconfig={cluster.kubeconfig}"]
        kubeconfig.touch(0o600)
        kubeconfig.write_text(run(program("kubectl"), *view).stdout)
        # A proxy of the machine's cannot be reached from the cluster's own network.
        unwanted = ("aws_", *(("http_proxy", "https_proxy", "all_proxy") if cluster.prefix else ()))
        self.environment = {
            name: value
            for name, value in clean_environment().items()
            if not name.lower().startswith(unwanted)
        } | {"KUBECONFIG": str(kubeconfig), "KUBECACHEDIR": str(folder.parent / "kube"), "IMAGE": image}
        self(documented("Prepare")[1].replace("training", self.name))

    def _options(self, script):
        command = [*self.cluster.prefix, "bash", "-euo", "pipefail", "-c", script]
        return command, {"cwd": self.folder, "env": self.environment, "stdin": subprocess.DEVNULL}

    def __call__(self, script, expect=0):
        """Returns what the script printed on standard output."""
        command, options = self._options(script)
        return run(*command, expect=expect, timeout=300, **options).stdout

    @contextlib.contextmanager
    def running(self, script):
        """In the background. Gives a function that returns what it has printed so far."""
        command, options = self._options(script)
        output = self.folder / f"{secrets.token_hex(4)}.log"
        with output.open("w") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, process_group=0, **options)
        try:
            yield output.read_text
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def get(self, what):
        return json.loads(self(f"kubectl get {what} --output=json"))

    def pods(self, release, component="mainnode,worker"):
        """Those that have not been told to go."""
        selector = f"app.kubernetes.io/instance={release},app.kubernetes.io/component in ({component})"
        pods = self.get(f"pods --selector='{selector}'")["items"]
        return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]

    def install(self, release, *values):
        sets = " ".join(f"--set '{value}'" for value in values)
        return self(f"helm install {release} k8s/chart --set image=$IMAGE {sets}")

    def ending(self, job):
        """Waits for it. Returns "Complete" or "Failed"."""

        def ended():
            conditions = self.get(f"job/{job}")["status"].get("conditions", [])
            return next((each["type"] for each in conditions if each["type"] in ("Complete", "Failed")), None)

        return eventually(ended, f"the end of {job}")

    def describe(self):
        logs = "kubectl logs --selector=app.kubernetes.io/name=nestgrad --prefix --tail=30 --ignore-errors"
        return self(f"kubectl get pods,jobs,pvc -o wide; kubectl events | tail -40; {logs}", expect=None)

    def close(self):
        self(f"kubectl --namespace={self.name} delete deployments,jobs --all")
        self(f"kubectl delete namespace {self.name} --wait=false")


def eventually(condition, what, timeout_s=180):
    """Like `wait_until`, but with pauses that suit a question which starts a process."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.5)
    return value
