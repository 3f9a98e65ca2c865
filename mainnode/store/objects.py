"""The objects under a bucket URL.

obstore has conditional writes, which a lease needs. pyarrow has none, but it knows more kinds of stores and
of credentials, so a main node without standbys falls back on it.
"""

import contextlib
import functools
import hashlib
import os
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

from nestcore.errors import InputError, NestgradError
from nestdata.formats import remote
from nestdata.formats.refusals import without_secrets
from nestdata.formats.storage import AccessError, StorageError

from .lease import REQUEST_TIMEOUT_S

STATE = ".nestgrad"
"""The prefix of all objects but a finished run's files."""
_SLOWEST_BYTES_PER_S = 2**17
_AWS_CREDENTIALS = ("ACCESS_KEY_ID", "WEB_IDENTITY_TOKEN_FILE", "CONTAINER_CREDENTIALS_RELATIVE_URI")


class Objects(ABC):
    """A request that fails raises `StorageError`, and a write may then have happened all the same."""

    url: str

    @abstractmethod
    def get(self, key: str, size: int = 0) -> tuple[bytes, Any] | None:
        """The content and its version. `size` is how many bytes to allow time for."""

    @abstractmethod
    def version(self, key: str) -> Any:
        """None if there is no such object."""

    @abstractmethod
    def put(self, key: str, content: bytes) -> None: ...

    @abstractmethod
    def swap(self, key: str, content: bytes, version: Any) -> Any:
        """Write only over this version, or with None over nothing. Returns the new version, or None."""

    @abstractmethod
    def sizes(self, prefix: str) -> dict[str, int]:
        """Of the objects directly under the prefix, by key."""

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...


class ConditionalObjects(Objects):
    def __init__(self, url: str) -> None:
        from obstore import store

        self.url = url
        scheme, _, rest = url.partition("://")
        bucket, _, prefix = rest.partition("/")
        place: dict[str, Any] = {"prefix": prefix or None, "retry_config": {"max_retries": 0}}
        endpoint = remote.s3_endpoint() if scheme.startswith("s3") else None
        if scheme in ("s3", "s3a"):
            make: Any = partial(store.S3Store, bucket, **place, **_s3_options(bucket, endpoint))
        elif scheme in ("gs", "gcs") and not os.environ.get("STORAGE_EMULATOR_HOST"):
            make = partial(store.GCSStore, bucket, **place)
        else:
            raise AccessError("nestgrad makes them only on s3:// and gs://")

        @functools.cache
        def client(timeout_s: float) -> Any:
            return make(
                client_options={"timeout": timedelta(seconds=timeout_s), "allow_http": bool(endpoint)}
            )

        self._client_with = client

    def _client(self, size: int = 0) -> Any:
        return self._client_with(REQUEST_TIMEOUT_S * 2 ** (size // _SLOWEST_BYTES_PER_S // 8).bit_length())

    @contextlib.contextmanager
    def _request(self, verb: str) -> Iterator[None]:
        from obstore import exceptions

        try:
            yield
        except (exceptions.BaseError, OSError, ValueError, NotImplementedError) as error:
            reason = without_secrets(error)
            kind = StorageError if isinstance(error, exceptions.GenericError) else AccessError
            raise kind(f"cannot {verb} {self.url}: {reason}") from None

    def get(self, key: str, size: int = 0) -> tuple[bytes, Any] | None:
        with self._request("read"), contextlib.suppress(FileNotFoundError):
            found = self._client(size).get(key)
            version = _version(found.meta)
            return bytes(found.bytes()), version
        return None

    def version(self, key: str) -> Any:
        with self._request("read"), contextlib.suppress(FileNotFoundError):
            return _version(self._client().head(key))

    def put(self, key: str, content: bytes) -> None:
        with self._request("write"):
            self._client(len(content)).put(key, content, use_multipart=False)

    def swap(self, key: str, content: bytes, version: Any) -> Any:
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        with self._request("write"), contextlib.suppress(AlreadyExistsError, PreconditionError):
            client = self._client(len(content))
            return _version(client.put(key, content, mode=version or "create", use_multipart=False))

    def sizes(self, prefix: str) -> dict[str, int]:
        with self._request("read"):
            found = self._client().list_with_delimiter(prefix or None)["objects"]
            return {entry["path"]: entry["size"] for entry in found}

    def delete(self, keys: Sequence[str]) -> None:
        with self._request("delete in"):
            self._client().delete(list(keys))


def _version(answer: Any) -> dict[str, Any]:
    return {name: answer[name] for name in ("e_tag", "version") if answer[name] is not None}


def _s3_options(bucket: str, endpoint: str | None) -> dict[str, Any]:
    import pyarrow.fs

    asks_no_metadata = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    if asks_no_metadata and not any(os.environ.get(f"AWS_{name}") for name in _AWS_CREDENTIALS):
        raise AccessError("they need credentials in the environment, such as AWS_ACCESS_KEY_ID")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if endpoint:
        return {
            "endpoint": endpoint if "://" in endpoint else f"https://{endpoint}",
            "region": region or "us-east-1",
        }
    return {"region": region or remote.patiently(bucket, lambda: pyarrow.fs.resolve_s3_region(bucket))}


class PlainObjects(Objects):
    """Compares and then writes. That notices a second main node, but does not always stop it in time."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._system, self._root = remote.patiently(url, lambda: remote.Remote().system(url), "write")

    def get(self, key: str, size: int = 0) -> tuple[bytes, Any] | None:
        def request() -> tuple[bytes, Any] | None:
            with (
                contextlib.suppress(FileNotFoundError),
                self._system.open_input_file(self._at(key)) as stream,
            ):
                content = bytes(stream.read())
                return content, hashlib.sha256(content).digest()
            return None

        return remote.patiently(self.url, request)

    def version(self, key: str) -> Any:
        return (found := self.get(key)) and found[1]

    def put(self, key: str, content: bytes) -> None:
        def request() -> None:
            with self._system.open_output_stream(self._at(key), compression=None) as stream:
                stream.write(content)

        remote.patiently(self.url, request, "write")

    def swap(self, key: str, content: bytes, version: Any) -> Any:
        if self.version(key) != version:
            return None
        self.put(key, content)
        return hashlib.sha256(content).digest()

    def sizes(self, prefix: str) -> dict[str, int]:
        from pyarrow.fs import FileSelector

        listing = partial(self._system.get_file_info, FileSelector(self._at(prefix), allow_not_found=True))
        found = remote.patiently(self.url, listing)
        return {f"{prefix}/{one.base_name}".lstrip("/"): one.size for one in found if one.is_file}

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            remote.patiently(self.url, partial(self._system.delete_file, self._at(key)), "write")

    def _at(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")


def open_objects(url: str, for_standby: bool) -> Objects:
    """Writes a probe, to learn whether the store can be written and whether it honours conditions."""
    probe = f"{STATE}/probe-{secrets.token_hex(8)}"
    for pause_s in (*remote.PAUSES_S, None):
        try:
            objects: Objects = ConditionalObjects(url)
            if _honours_conditions(objects, f"{probe}-{pause_s}"):
                return objects
            obstacle = "it ignores If-Match or If-None-Match"
            break
        except NestgradError as error:
            obstacle = str(error)
            if not isinstance(error, StorageError) or pause_s is None:
                break
            time.sleep(pause_s)
    objects = PlainObjects(url)
    objects.put(probe, b"")
    discard(objects, [probe])
    if for_standby:
        raise InputError(
            f"--standby needs conditional writes, and {url} does not give them ({obstacle}); "
            "use a store that does, or a shared folder"
        )
    return objects


def _honours_conditions(objects: Objects, key: str) -> bool:
    first = objects.swap(key, b"1", None)
    try:
        return bool(
            first
            and not objects.swap(key, b"2", None)
            and objects.swap(key, b"3", first)
            and not objects.swap(key, b"4", first)
        )
    finally:
        discard(objects, [key])


def discard(objects: Objects, keys: Sequence[str]) -> None:
    """A run needs no right to delete. Without it, old checkpoints pile up."""
    if keys:
        with contextlib.suppress(NestgradError):
            objects.delete(keys)
