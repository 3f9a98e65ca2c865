"""A real S3 server for tests, and a relay in front of it that stalls or drops connections.

Import `object_store` into a test module to have it as a fixture.
"""

import contextlib
import os
import socket
import subprocess
import threading
import urllib.request

import pytest

from tests.support import free_port, program, wait_until

ACCESS_KEY, SECRET_KEY, REGION = "test-access-key", "test-secret-key", "us-east-1"
BUCKET = "bucket"


def server_command(folder, host, port):
    """The command line and the variables of a server that contacts nobody."""
    command = [program("minio"), "server", "--quiet", "--address", f"{host}:{port}"]
    command += ["--certs-dir", str(folder / "certificates"), str(folder / "objects")]
    return command, {
        "MINIO_ROOT_USER": ACCESS_KEY,
        "MINIO_ROOT_PASSWORD": SECRET_KEY,
        "MINIO_SITE_REGION": REGION,
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_DRIVE_SYNC": "off",
        "HOME": str(folder),
    }


def client_variables(endpoint):
    """With all of these set, a client looks for nothing on the network."""
    return {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": REGION,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


class ObjectStore:
    def __init__(self, folder):
        self.port = free_port()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.variables = client_variables(self.endpoint)
        command, variables = server_command(folder, "127.0.0.1", self.port)
        self._log = folder / "server.log"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, env=variables, stdout=log, stderr=log)

    def connect(self):
        from pyarrow import fs

        wait_until(self._is_ready, "the S3 server")
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self.variables.items():
                patch.setenv(name, value)
            self.files = fs.S3FileSystem(
                access_key=ACCESS_KEY,
                secret_key=SECRET_KEY,
                region=REGION,
                endpoint_override=self.endpoint,
                allow_bucket_creation=True,
            )
        self.files.create_dir(BUCKET)

    def _is_ready(self):
        assert self._process.poll() is None, self._log.read_text()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.suppress(OSError), direct.open(f"{self.endpoint}/minio/health/cluster", timeout=5):
            return True
        return False

    def environment(self, **changes):
        """For a process that is to use this store."""
        others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        return others | self.variables | changes

    def put(self, key, content):
        """Returns the object's URL."""
        with self.files.open_output_stream(f"{BUCKET}/{key}", compression=None) as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
        return f"s3://{BUCKET}/{key}"

    def get(self, key):
        with self.files.open_input_file(f"{BUCKET}/{key}") as file:
            return file.read()

    def close(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture(scope="module")
def object_store(tmp_path_factory):
    with contextlib.closing(ObjectStore(tmp_path_factory.mktemp("s3"))) as store:
        store.connect()
        yield store


class FaultyRelay:
    """`fault(number)` says what happens halfway through the store's number-th large answer, counted from 0:
    "drop", "stall" or None."""

    LARGE_BYTES = 4096

    def __init__(self, store, fault):
        self.faults = 0
        self._store, self._fault, self._large_answers = store, fault, 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.variables = client_variables(f"http://127.0.0.1:{self._listener.getsockname()[1]}")
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                server = socket.create_connection(("127.0.0.1", self._store.port))
                self._sockets += [client, server]
                threading.Thread(target=self._relay, args=(client, server, False), daemon=True).start()
                threading.Thread(target=self._relay, args=(server, client, True), daemon=True).start()

    def _relay(self, source, target, is_answer):
        relayed = 0
        with contextlib.suppress(OSError):
            while data := source.recv(self.LARGE_BYTES):
                before = 0 if data.startswith(b"HTTP/1.1 ") else relayed
                relayed = before + len(data)
                if is_answer and before <= self.LARGE_BYTES < relayed:
                    self._large_answers += 1
                    if fault := self._fault(self._large_answers - 1):
                        self.faults += 1
                        if fault == "stall":
                            return
                        break
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self):
        for open_socket in self._sockets:
            with contextlib.suppress(OSError):
                open_socket.shutdown(socket.SHUT_RDWR)
            open_socket.close()
