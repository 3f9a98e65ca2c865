"""Who may join a cluster: the token and TLS, between real processes."""

import contextlib
import datetime
import ipaddress
import os
import queue
import socket
import socketserver
import struct
import threading

import grpc
import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from nestcore import messages
from nestcore.wire import cluster_pb2
from nestcore.wire.channels import client_options
from nestcore.wire.codec import SERVICE, decode_order, encode_reports
from tests.support import free_port, nestgrad, read_json, wait_until

TOKEN = "correct-horse-battery-staple"
ONE_WORKER = ("--workers", 1, "--linger", 0)


def with_token(token=TOKEN):
    return os.environ | {"NESTGRAD_TOKEN": token}


def start_worker(services, *arguments, port=None, **options):
    return services.start("worker", "--connect", f"127.0.0.1:{port or services.port}", *arguments, **options)


def assert_refused(worker, reason):
    assert worker.wait(60) == 1, worker.log()
    (error,) = [line for line in worker.log().splitlines() if line.startswith("error: ")]
    assert reason in error


def assert_trains(services, main, worker):
    assert (main.wait(60), worker.wait(60)) == (0, 0), main.log() + worker.log()
    assert read_json(services.out / "summary.json")["converged"]


def test_only_the_right_token_joins_and_it_is_written_nowhere(services, tmp_path):
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbf" + TOKEN.encode() + b"\r\n")  # as Notepad saves it
    main = services.main_node(*ONE_WORKER, "--audit", "--token-file", tmp_path / "token")
    strangers = [start_worker(services, env=with_token(token)) for token in ("", TOKEN[:-1], TOKEN + "s")]
    for stranger in strangers:
        assert_refused(stranger, "the join token is missing or wrong")
    assert "refused" in main.log()

    assert_trains(services, main, start_worker(services, env=with_token()))
    assert not any(TOKEN[:-1] in process.log() for process in services.processes)
    assert not any(TOKEN.encode() in file.read_bytes() for file in services.out.iterdir())


def test_a_shard_download_needs_the_token_too(services):
    services.main_node(*ONE_WORKER, env=with_token())
    right = [("authorization", f"Bearer {TOKEN}")]
    reports = queue.SimpleQueue()
    reports.put(encode_reports([messages.Join("identity", "name")]))
    with grpc.insecure_channel(f"127.0.0.1:{services.port}", client_options()) as channel:
        session = channel.stream_stream(f"/{SERVICE}/Session")
        orders = session(iter(reports.get, None), metadata=right, wait_for_ready=True, timeout=60)
        grant = next(order for order in map(decode_order, orders) if isinstance(order, messages.Grant))
        ((shard,),) = grant.tasks.values()

        def download(metadata):
            request = cluster_pb2.FetchShardRequest(digest=shard.key).SerializeToString()
            chunks = channel.unary_stream(f"/{SERVICE}/FetchShard")(request, metadata=metadata)
            return b"".join(cluster_pb2.FetchShardResponse.FromString(chunk).data for chunk in chunks)

        assert len(download(right)) == shard.size
        for metadata in ([], [("authorization", "Bearer wrong")], [("authorization", TOKEN)]):
            with pytest.raises(grpc.RpcError) as refusal:
                download(metadata)
            assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
        reports.put(None)


def test_a_local_run_listens_on_loopback_behind_a_token_of_its_own(services):
    slow = ["--workers", 2, "--delay-shift", 600]
    run = services.start("train", services.data, "--label", "label", "--out", services.out, *slow)
    process = psutil.Process(run.pid)
    wait_until(lambda: (services.out / "run.json").exists(), "training to start")
    (listening,) = [each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
    assert listening.ip.removeprefix("::ffff:") == "127.0.0.1"
    assert_refused(start_worker(services, port=listening.port), "join token")
    run.terminate()
    assert run.wait(60) == 143


def test_no_option_takes_the_token_as_an_argument():
    assert "No such option" in nestgrad("worker", "--token", TOKEN, expect=2).stderr


def test_beyond_loopback_needs_a_token_or_insecure(services):
    everywhere = ("--listen", f"0.0.0.0:{services.port}")
    unprotected = services.main_node(*ONE_WORKER, *everywhere)
    assert unprotected.wait(60) == 2
    assert "set a join token (NESTGRAD_TOKEN or --token-file), or pass --insecure" in unprotected.log()
    assert not services.out.exists()

    main = services.main_node(*ONE_WORKER, *everywhere, "--insecure")
    assert_trains(services, main, start_worker(services))
    assert "warning: with --insecure" in main.log()


class Authority:
    def __init__(self, folder):
        self._folder, self._key = folder, ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={folder.name}")
        self.trusted = (
            "--tls-ca",
            self._sign("ca", self._name, self._key, x509.BasicConstraints(True, 0), 1),
        )

    def _sign(self, stem, subject, key, extension, days_left):
        now = datetime.datetime.now(datetime.UTC)
        period = now - datetime.timedelta(days=2), now + datetime.timedelta(days=days_left)
        draft = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), *period
        )
        certificate = draft.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        path = self._folder / f"{stem}.crt"
        path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return path

    def issue(self, name, days_left=1):
        """The options that present a new certificate for this name and 127.0.0.1."""
        key, path = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{name}.key"
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        path.write_bytes(key.private_bytes(*form))
        hosts = x509.SubjectAlternativeName(
            [x509.DNSName(name), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        )
        subject = x509.Name.from_rfc4514_string(f"CN={name}")
        return "--tls-cert", self._sign(name, subject, key, hosts, days_left), "--tls-key", path


@pytest.fixture
def ours(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"))


@pytest.fixture
def theirs(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("theirs"))


def assert_all_refused(services, cases):
    workers = [(start_worker(services, *options), reason) for options, reason in cases]
    for worker, reason in workers:
        assert_refused(worker, reason)


def test_tls(services, ours, theirs):
    main = services.main_node(*ONE_WORKER, *ours.issue("main"), env=with_token())
    cases = [
        ((), "it uses TLS; give this worker --tls-ca"),
        (theirs.trusted, "unable to get local issuer certificate"),
        ((*ours.trusted, "--tls-server-name", "other"), "not valid for 'other'"),
        (ours.trusted, "join token"),
    ]
    assert_all_refused(services, cases)
    worker = start_worker(services, *ours.trusted, "--tls-server-name", "main", env=with_token())
    assert_trains(services, main, worker)


def test_mutual_tls(services, ours, theirs):
    main = services.main_node(*ONE_WORKER, *ours.issue("main"), *ours.trusted)
    cases = [
        (ours.trusted, "it requires mutual TLS"),
        ((*ours.trusted, *theirs.issue("stranger")), "it rejected this worker's TLS certificate"),
        ((*ours.trusted, *ours.issue("expired", days_left=-1)), "it rejected this worker's TLS certificate"),
    ]
    assert_all_refused(services, cases)
    assert_trains(services, main, start_worker(services, *ours.trusted, *ours.issue("worker")))


@pytest.mark.parametrize(
    ("expired", "reason"), [(True, "certificate has expired"), (False, "does not use TLS")]
)
def test_a_worker_refuses_a_main_node_without_a_valid_certificate(services, ours, expired, reason):
    services.main_node(*ONE_WORKER, *(ours.issue("main", days_left=-1) if expired else ()))
    assert_refused(start_worker(services, *ours.trusted), reason)


class Breaker(socketserver.ThreadingTCPServer):
    """Relays to a port, but breaks the first connections once the client has spoken `turns` times."""

    daemon_threads = True

    def __init__(self, target, turns, reset, connections):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.turns, self.reset, self.to_break = target, turns, reset, connections

    def finish_request(self, client, address):
        self.to_break -= 1
        turns = self.turns if self.to_break >= 0 else float("inf")
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            threading.Thread(target=self._relay, args=(server, client), daemon=True).start()
            while (data := client.recv(65536)) and (turns := turns - 1):
                server.sendall(data)
            if self.reset and not turns:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.close()

    @staticmethod
    def _relay(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)


@pytest.mark.parametrize(
    ("turns", "reset", "connections"),
    [(1, False, 12), (2, True, 12), (2, False, 4)],
    ids=["a proxy with nothing behind it", "resets within the handshake", "a main node dying within it"],
)
def test_a_broken_connection_is_not_taken_for_a_tls_refusal(services, ours, turns, reset, connections):
    main = services.main_node(*ONE_WORKER, *ours.issue("main"), *ours.trusted)
    wait_until(lambda: "listening" in main.log(), "the main node")
    with Breaker(services.port, turns, reset, connections) as breaker:
        threading.Thread(target=breaker.serve_forever, args=(0.05,), daemon=True).start()
        try:
            worker = start_worker(
                services, *ours.trusted, *ours.issue("worker"), port=breaker.server_address[1]
            )
            assert worker.wait(60) == 0, worker.log()
        finally:
            breaker.shutdown()
    assert breaker.to_break < 0


def test_a_worker_gives_up_without_a_main_node():
    done = nestgrad("worker", "--connect", f"127.0.0.1:{free_port()}", "--connect-timeout", 0.1, expect=1)
    assert "no main node at 127.0.0.1" in done.stderr


def test_unusable_credentials_are_named(services, ours, tmp_path):
    one, other = ours.issue("one"), ours.issue("other")
    (tmp_path / "empty").touch()
    (tmp_path / "lines").write_text(f"{TOKEN}\n{TOKEN}\n")
    cases = [
        (("--token-file", tmp_path / "absent"), "cannot read --token-file"),
        (("--token-file", tmp_path / "empty"), "is empty"),
        (("--token-file", tmp_path / "lines"), "must be one line"),
        (one[:2], "--tls-cert and --tls-key go together"),
        (one, "TLS on a worker needs --tls-ca"),
        ((*ours.trusted, *one[:2], *other[2:]), "key values mismatch"),
        (("--tls-ca", tmp_path / "lines"), "cannot use --tls-ca"),
    ]
    for worker, reason in [(start_worker(services, *options), reason) for options, reason in cases]:
        assert worker.wait(60) == 2
        assert reason in worker.log()
        assert TOKEN not in worker.log()
