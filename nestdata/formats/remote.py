"""Files behind a URL, through pyarrow.fs. Credentials come from this process's environment and stay in it."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.fs

from nestdata.formats.files import AccessError, File, Folder, Handle, below, changed
from nestdata.formats.refusals import outage, refusal, without_secrets

CONNECT_TIMEOUT_S = 5.0
STALL_TIMEOUT_S = 10.0
"""How long a request may go without a byte. A slow one that still carries data is not cut."""
PAUSES_S = (0.1, 0.5, 2.0)
"""Before each further attempt."""

_REQUEST_BYTES = 2**23
_LEAST_BYTES = 2**19

Result = TypeVar("Result")


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def s3_region(bucket: str) -> str:
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    return region or ("us-east-1" if s3_endpoint() else str(pyarrow.fs.resolve_s3_region(bucket)))


def is_anonymous() -> bool:
    """Whether the user wants requests to go unsigned, without a search for credentials."""
    return os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true", "yes", "on")


def _s3(bucket: str) -> Any:
    if os.environ.get("AWS_ACCESS_KEY_ID") or is_anonymous():
        # The SDK would ask the instance's metadata service for defaults, which takes seconds off AWS.
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    return pyarrow.fs.S3FileSystem(
        anonymous=is_anonymous(),
        region=s3_region(bucket),
        endpoint_override=s3_endpoint(),
        connect_timeout=CONNECT_TIMEOUT_S,
        request_timeout=STALL_TIMEOUT_S,
        retry_strategy=pyarrow.fs.AwsStandardS3RetryStrategy(max_attempts=1),
    )


def _gcs() -> Any:
    patience = timedelta(seconds=STALL_TIMEOUT_S)
    if not (emulator := os.environ.get("STORAGE_EMULATOR_HOST")):
        return pyarrow.fs.GcsFileSystem(retry_time_limit=patience)
    scheme, _, host = emulator.rpartition("://")
    return pyarrow.fs.GcsFileSystem(
        anonymous=True, scheme=scheme or "http", endpoint_override=host, retry_time_limit=patience
    )


def patiently(source: str, request: Callable[[], Result], verb: str = "read") -> Result:
    for pause in (*PAUSES_S, None):
        try:
            return request()
        except FileNotFoundError:
            raise AccessError(f"{source}: no such file; check the path") from None
        except (OSError, pa.ArrowException) as error:
            reason = without_secrets(error)
            if refused := refusal(source, reason, verb):
                raise refused from None
            if not isinstance(error, OSError):
                raise AccessError(f"cannot open {source}: {reason}") from None
        if pause is not None:
            time.sleep(pause)
    raise outage(source, reason, len(PAUSES_S) + 1, verb)


def _explained(system: Any, path: str, request: Callable[[], Result]) -> Result:
    """S3 refuses a HEAD request without saying why. The answer to a listing has the reason."""
    try:
        return request()
    except OSError as error:
        if "HeadObject" in str(error) and "No response body" in str(error):
            try:
                system.get_file_info(pyarrow.fs.FileSelector(f"{path}/_", allow_not_found=True))
            except OSError as second:
                if "ExceptionName" in str(second):
                    raise OSError(f"{error} {second}") from None
        raise


def _file(address: str, source: str, info: Any) -> File:
    # In whole seconds, because a listing gives finer times than a request for one object does.
    return File(address, source, info.size, (info.mtime_ns or 0) // 10**9)


class Remote:
    def __init__(self) -> None:
        self._systems: dict[tuple[str, str], Any] = {}
        self._lock = threading.Lock()

    def _locate(self, url: str, source: str) -> tuple[Any, str]:
        return patiently(source, lambda: self.system(url))

    def system(self, url: str) -> tuple[Any, str]:
        """The pyarrow file system, and the path in it."""
        scheme, _, path = url.partition("://")
        if scheme not in ("s3", "s3a", "gs", "gcs"):
            system, path = pyarrow.fs.FileSystem.from_uri(url)
            return system, path
        key = scheme, path.partition("/")[0]
        with self._lock:
            if key not in self._systems:
                self._systems[key] = _s3(key[1]) if scheme.startswith("s3") else _gcs()
        return self._systems[key], path

    def find(self, url: str, source: str) -> File | Folder | None:
        system, path = self._locate(url, source)
        info = patiently(source, lambda: _explained(system, path, lambda: system.get_file_info(path)))
        if info.type == pyarrow.fs.FileType.NotFound:
            return None
        return _file(url, source, info) if info.is_file else Folder(url, source)

    def entries(self, url: str, source: str) -> dict[str, File | Folder]:
        """All that lies below is listed at once: a request for each partition would take minutes."""
        system, path = self._locate(url, source)
        selector = pyarrow.fs.FileSelector(path, recursive=True)
        top: dict[str, Any] = {}
        for info in patiently(source, lambda: system.get_file_info(selector)):
            *folders, last = info.path.removeprefix(path).strip("/").split("/")
            listed, address, shown = top, url, source
            for name in folders:
                address, shown = below(address, name), below(shown, name)
                if not isinstance(listed.get(name), Folder):
                    listed[name] = Folder(address, shown, {})
                listed = listed[name].listed
            if info.is_file and last:  # Hadoop marks a folder with an empty object of the same name
                listed.setdefault(last, _file(below(address, last), below(shown, last), info))
        return top

    @contextmanager
    def open(self, url: str, file: File) -> Iterator[Handle]:
        system, path = self._locate(url, file.source)
        request = partial(system.open_input_file, path)
        with patiently(file.source, lambda: _explained(system, path, request)) as stream:
            if stream.size() != file.size:
                raise changed(file)
            yield _Download(stream, file)


class _Download(Handle):
    """Keeps the last range that it fetched, since each request costs far more than its bytes."""

    def __init__(self, stream: Any, file: File) -> None:
        super().__init__(file.size, self._read_at)
        self._stream = stream
        self._file = file
        self._start, self._held = 0, memoryview(b"")

    def _fetch(self, start: int, stop: int) -> bytes:
        data: bytes = patiently(self._file.source, lambda: self._stream.read_at(stop - start, start))
        if len(data) != stop - start:
            raise changed(self._file)
        return data

    def prefetch(self, start: int, stop: int) -> None:
        start, stop = max(0, start), min(stop, self.size)
        if not self._start <= start <= stop <= self._start + len(self._held):
            self._held = memoryview(b"")
            held = memoryview(bytearray(max(0, stop - start)))
            for at in range(start, stop, _REQUEST_BYTES):
                end = min(at + _REQUEST_BYTES, stop)
                held[at - start : end - start] = self._fetch(at, end)
            self._start, self._held = start, held

    def _read_at(self, offset: int, count: int) -> bytes:
        stop = min(offset + count, self.size)
        if offset >= stop:
            return b""
        if not self._start <= offset < stop <= self._start + len(self._held):
            self.prefetch(min(offset, self.size - _LEAST_BYTES), max(stop, offset + _LEAST_BYTES))
        return bytes(self._held[offset - self._start : stop - self._start])
