"""Every gRPC channel option, and why it is set."""

from typing import TypeAlias

from nestcore.limits import MAX_MESSAGE_BYTES

Options: TypeAlias = list[tuple[str, int | str]]

HEARTBEAT_INTERVAL_S = 2.0
SILENCE_LIMIT_S = 8.0
"""Without a sign of life for this long, either end gives the session up. Rounds go on without a silent worker
long before; this only decides when its slot is freed."""

PING_INTERVAL_MS = 10_000
PING_TIMEOUT_MS = 120_000
"""Pings catch only what heartbeats cannot: a dead connection between live ends, and a worker of the first
release. They queue behind other data, so a short timeout would cut a slow link."""

_BOTH_ENDS: Options = [
    # The default of 4 MiB is less than a wide model's θ, and past it the reader just sees end of stream.
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", PING_INTERVAL_MS),
    # keepalive_timeout_ms alone takes a minute to notice a frozen peer; ping_timeout_ms is what counts.
    ("grpc.keepalive_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.http2.ping_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    # Otherwise pings stop on a quiet stream, such as a spare's.
    ("grpc.http2.max_pings_without_data", 0),
]


def server_options() -> Options:
    return [
        *_BOTH_ENDS,
        # Otherwise a second main node silently shares the port.
        ("grpc.so_reuseport", 0),
        # Otherwise the workers' pings count as abuse, and end the connection. Some send one every 2 s.
        ("grpc.http2.min_ping_interval_without_data_ms", 500),
        ("grpc.http2.max_ping_strikes", 0),
    ]


def client_options() -> Options:
    return [
        *_BOTH_ENDS,
        # http_proxy would be honoured even for loopback.
        ("grpc.enable_http_proxy", 0),
        # A worker dials each time on a new channel. Sharing nothing with the last one, it looks the name up
        # afresh and escapes gRPC's backoff, which grows to two minutes.
        ("grpc.use_local_subchannel_pool", 1),
        # Despite its name, this is the connect timeout.
        ("grpc.min_reconnect_backoff_ms", 5_000),
        # The worker retries by itself; this layer would only buffer each message for a replay.
        ("grpc.enable_retries", 0),
        ("grpc.service_config_disable_resolution", 1),
    ]
