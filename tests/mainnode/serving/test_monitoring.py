"""What an operator sees of running services: health, readiness, metrics and logs."""

import datetime
import http.client
import json
import signal
import socket

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from nestcore.wire.channels import client_options
from nestcore.wire.codec import SERVICE
from tests.support import free_port, nestgrad, read_rounds, wait_until


def get(port, path):
    """The status and the body, or no status while nothing listens."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


def scrape(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    samples = (sample for family in families for sample in family.samples)
    return {"/".join([sample.name, *sample.labels.values()]): sample.value for sample in samples}


def test_the_main_node_is_healthy_and_ready_without_workers_or_token(services, tmp_path):
    (tmp_path / "token").write_text("secret")
    port = free_port()
    services.main_node("--http", f"127.0.0.1:{port}", "--token-file", tmp_path / "token")
    wait_until(lambda: get(port, "/readyz") == (200, "ok\n"), "readiness")
    assert get(port, "/healthz?from=probe")[0] == 200
    assert get(port, "/model.json")[0] == 404
    assert scrape(port)["nestgrad_workers_connected"] == 0
    with grpc.insecure_channel(f"127.0.0.1:{services.port}", client_options()) as channel:
        for name in ("", SERVICE):
            answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
            assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_a_worker_is_ready_only_while_it_has_a_main_node(services):
    port = free_port()
    (worker,) = services.workers(1, "--http", f"127.0.0.1:{port}")
    wait_until(lambda: get(port, "/healthz")[0] == 200, "the worker's health")
    assert get(port, "/readyz")[0] == 503
    main = services.main_node("--workers", 2, "--tolerance", 0)
    wait_until(lambda: get(port, "/readyz")[0] == 200, "the worker to join")
    main.kill()
    wait_until(lambda: get(port, "/readyz")[0] == 503, "the worker to notice")
    assert get(port, "/healthz")[0] == 200
    worker.terminate()
    assert worker.wait(60) == 128 + signal.SIGTERM


def test_metrics_agree_with_the_round_log(services):
    port = free_port()
    job = ["--workers", 3, "--tolerance", 1, "--optimizer", "gd", "--tol", 0, "--max-iter", 10**6]
    main = services.main_node(*job, "--http", f"127.0.0.1:{port}")
    workers = services.workers(4, "--delay-rate", 500, "--fail-prob", 0.2)
    wait_until(lambda: scrape(port).get("nestgrad_workers_ready") == 3, "full slots")
    wait_until(lambda: scrape(port)["nestgrad_workers_connected"] == 4, "the spare")
    wait_until(lambda: any(line["retries"] for line in read_rounds(services.out)), "a retry")
    services.more_rounds(10)

    for worker in workers:  # with no worker left, the figures stand still
        worker.kill()
    wait_until(lambda: scrape(port)["nestgrad_workers_connected"] == 0, "the workers to be missed")
    wait_until(lambda: scrape(port)["nestgrad_round_seconds_count"] == len(read_rounds(services.out)))
    metrics, rounds = scrape(port), read_rounds(services.out)

    assert abs(metrics["nestgrad_round_seconds_sum"] - sum(line["latency_s"] for line in rounds)) < 1e-3
    assert metrics["nestgrad_objective"] == rounds[-1]["objective"]
    for layer in (0, 1):
        assert metrics[f"nestgrad_rounds_total/{layer}"] == sum(line["layer"] == layer for line in rounds)
    assert metrics["nestgrad_retries_total"] >= sum(line["retries"] for line in rounds) > 0
    assert metrics["nestgrad_workers_lost_total"] == main.log().count(" lost ") >= 3
    assert metrics["nestgrad_workers_ready"] == 0
    for slot in range(3):
        answered = sum(slot in line["responders"] for line in rounds)
        assert metrics[f"nestgrad_slot_tasks_total/{slot}"] >= answered
    straggles = sum(metrics[f"nestgrad_slot_straggles_total/{slot}"] for slot in range(3))
    assert 0 < straggles < 3 * len(rounds)


def test_json_logs_are_one_object_a_line(services):
    (worker,) = services.workers(1, "--log-format", "json")
    place = ["--label", "label", "--out", services.out, "--listen", f"127.0.0.1:{services.port}"]
    done = nestgrad("mainnode", services.data, *place, "--workers", 1, "--linger", 0, "--log-format", "json")
    assert worker.wait(60) == 0
    assert done.stdout.startswith("converged")

    entries = [json.loads(line) for line in (done.stderr + worker.log()).splitlines()]
    assert all(datetime.datetime.fromisoformat(entry["time"]).tzinfo for entry in entries)
    assert {entry["level"] for entry in entries} <= {"info", "warning"}
    assert any(entry.get("event") == "ready" and entry["slot"] == 0 for entry in entries)
    assert any(entry.get("round") == 1 and entry["latency_s"] > 0 for entry in entries)
    assert entries[-1]["message"] == "training is over"


def test_a_busy_http_port_is_one_error_in_the_chosen_format():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        places = ["--http", f"127.0.0.1:{taken.getsockname()[1]}", "--connect", f"127.0.0.1:{free_port()}"]
        entry = json.loads(nestgrad("worker", *places, "--log-format", "json", expect=2).stderr)
    assert entry["level"] == "error"
    assert "address already in use; choose another --http" in entry["message"]
