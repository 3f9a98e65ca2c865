"""`--hosts` through a real sshd on each of three machines."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.hosts.network import ADDRESSES
from tests.support import NESTGRAD, program, read_json, read_rounds, wait_until

pytestmark = pytest.mark.deployment

DESCENT = ["--optimizer", "gd", "--learning-rate", 0.5, "--tol", 0, "--delay-shift", 0.05]


@pytest.fixture
def train(network, services):
    """Starts `nestgrad train` on the machine `main`, as a user whose ssh is set up for a, b and c."""
    folder, sshd = network.folder, program("sshd")
    subprocess.run([program("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / "key"], check=True)
    Path("/run/sshd").mkdir(exist_ok=True)
    (folder / "sshd_config").write_text(
        f"HostKey {folder}/key\nAuthorizedKeysFile {folder}/key.pub\nStrictModes no\nPidFile none\n"
        f"UsePAM yes\nSetEnv PATH={Path(NESTGRAD).parent}:/usr/bin:/bin HOME={folder}\n"
    )
    (folder / "known_hosts").write_text("* " + (folder / "key.pub").read_text())
    (folder / "ssh_config").write_text(
        f"IdentityFile {folder}/key\nUserKnownHostsFile {folder}/known_hosts\n"
    )
    for name in "abc":
        network.start(name, sshd, "-D", "-e", "-f", folder / "sshd_config")
        wait_until(lambda name=name: "listening" in (folder / f"{name}-sshd.log").read_text(), "sshd")
    # In place of ~/.ssh/config, which ssh finds through the password file.
    (folder / "ssh").write_text(f'#!/bin/sh\nexec {program("ssh")} -F {folder}/ssh_config "$@"\n')
    (folder / "ssh").chmod(0o755)

    def start(*arguments):
        command = network.on("main", "env", f"PATH={folder}:/usr/bin:/bin", NESTGRAD)
        job = "train", services.data, "--out", services.out, "--hosts", "a,b,c"
        return services.start(*job, *arguments, program=command)

    return start


def workers_left(network):
    return [line for name in "abc" for line in network.command_lines(name, "python")]


def test_training_goes_on_while_a_host_is_cut_off_and_the_host_rejoins(network, services, train):
    run = train(*DESCENT, "--max-iter", 100_000, "--workers", 3)
    services.more_rounds(5)
    assert "pool scheme, 3 workers, tolerance 1" in run.log()
    assert "read by the workers" in run.log()
    wait_until(lambda: "would survive the loss of any one zone ('a', 'b', 'c')" in run.log(), "the verdict")
    listening = subprocess.check_output(network.on("main", program("ss"), "-Hltn"), text=True)
    assert ADDRESSES["main"] not in listening
    assert all(line.split()[3].lstrip("[:f").startswith("127.0.0.1") for line in listening.splitlines())

    network.plug("b", False)
    services.more_rounds(20)
    assert "host b is away" not in run.log()  # so rounds did not wait for the verdict on it
    wait_until(lambda: "host b is away (no answer for 20 s)" in run.log(), "the host to be named")
    wait_until(lambda: not network.command_lines("b", "python"), "its workers to notice")
    network.plug("b", True)
    wait_until(lambda: run.log().count("is ready on b/") == 2, "the host to rejoin")

    run.kill()
    wait_until(lambda: not workers_left(network) and not network.pids("main"), "all to end", timeout_s=15)
    steps = len(read_rounds(services.out)) + 5
    assert train(*DESCENT, "--max-iter", steps, "--resume").wait(120) == 0
    model = read_json(services.out / "model.json")
    np.testing.assert_allclose(
        [*model["coef"][0], *model["intercept"]], services.descent(steps, 0.5), atol=1e-9
    )
    assert not workers_left(network)


def test_a_host_that_is_unreachable_is_named_and_the_others_train(network, services, train):
    network.plug("c", False)
    run = train()
    assert run.wait(120) == 0, run.log()
    assert "host c is away (ssh: connect to host c port 22: " in run.log().splitlines()[0]
    assert read_json(services.out / "summary.json")["converged"]
