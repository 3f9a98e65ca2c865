"""The name that Compose gave this container. Docker tells it only through its resolver."""

import ipaddress
import socket

_DOCKERS_RESOLVER = ("127.0.0.11", 53)
_HEADER = bytes.fromhex("0001 0000 0001 0000 0000 0000")  # one question, no recursion
_POINTER_IN_INTERNET = bytes.fromhex("000c 0001")
_FIXED_PART_OF_ANSWER = 10


def container_name() -> str | None:
    """The C library would answer from /etc/hosts, which has only the container's id."""
    try:
        reverse = ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).reverse_pointer
        name = b"".join(bytes([len(label)]) + label.encode() for label in [*reverse.split("."), ""])
        question = _HEADER + name + _POINTER_IN_INTERNET
        with socket.socket(type=socket.SOCK_DGRAM) as resolver:
            resolver.settimeout(5)
            resolver.connect(_DOCKERS_RESOLVER)
            resolver.send(question)
            answer = resolver.recv(512)[len(question) :]
        # The answer repeats the name or points to it, and ends with CONTAINER.NETWORK.
        target = answer[(len(name) if answer.startswith(name) else 2) + _FIXED_PART_OF_ANSWER :]
        return target[1 : 1 + target[0]].decode()
    except (OSError, IndexError, ValueError):
        return None
