"""Workers behind nginx, which answers HTTP/2 pings itself, as the proxy of a service mesh does."""

import os
import signal
import subprocess

import pytest

from tests.support import free_port, program, wait_until
from tests.test_faults import ENDLESS, finish, says

CONFIGURATION = """
daemon off;
pid {folder}/nginx.pid;
events {{}}
http {{
    log_format codes '$status';
    access_log {folder}/access.log codes;
    {temporary}
    server {{
        listen 127.0.0.1:{port} http2;
        client_max_body_size 0;
        location / {{
            if (-f {folder}/404) {{ return 404; }}
            if (-f {folder}/503) {{ return 503; }}
            grpc_pass grpc://127.0.0.1:{upstream};
        }}
    }}
}}
"""


class Proxy:
    def __init__(self, folder, upstream):
        self.folder, self.port = folder, free_port()
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        text = CONFIGURATION.format(folder=folder, port=self.port, upstream=upstream, temporary=temporary)
        (folder / "nginx.conf").write_text("master_process off;" + text)
        (folder / "access.log").touch()
        command = [program("nginx"), "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "error.log"]
        self.process = subprocess.Popen(command)

    def has_answered(self, status, times=3):
        wait_until(lambda: (self.folder / "access.log").read_text().count(status) >= times, f"a {status}")


@pytest.fixture
def proxy(services, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
    proxy = Proxy(tmp_path, services.port)
    yield proxy
    proxy.process.kill()
    proxy.process.wait()


def test_workers_outlast_a_proxys_errors_and_a_frozen_one_loses_its_slot(services, proxy):
    def start_worker(name):
        options = ["--connect", f"127.0.0.1:{proxy.port}", "--delay-shift", 0.02, "--name", name]
        return services.start("worker", *options)

    sleeper = start_worker("sleeper")
    proxy.has_answered("502")
    for status in ("404", "503"):
        (proxy.folder / status).touch()
        proxy.has_answered(status)
        (proxy.folder / status).unlink()
    main = services.main_node("--workers", 1, *ENDLESS)
    services.more_rounds(3)
    sleeper.send_signal(signal.SIGSTOP)
    says(main, "slot 0 lost sleeper: it gave no sign of life")

    spare = start_worker("spare")
    services.more_rounds(3)
    sleeper.send_signal(signal.SIGCONT)
    says(sleeper, "waiting as a spare")

    main.send_signal(signal.SIGSTOP)
    says(spare, "lost the main node (no sign of life")
    main.kill()
    main.wait()
    finish(services, "--workers", 1)
    assert spare.wait(30) == 0
