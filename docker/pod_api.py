"""The few calls that the supervisor makes to the Kubernetes API, from inside a pod."""

import http.client
import json
import os
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_TIMEOUT_S = 10.0


class ApiError(Exception):
    pass


class Api:
    """Objects are named by their group and their path in this pod's namespace: ("apps", "deployments/x")."""

    def __init__(self) -> None:
        self.namespace = (_ACCOUNT / "namespace").read_text()
        context = ssl.create_default_context(cafile=_ACCOUNT / "ca.crt")
        # From 3.13 on, Python demands key identifiers, which many clusters' certificates lack.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        self._connection = http.client.HTTPSConnection(
            os.environ["KUBERNETES_SERVICE_HOST"],
            int(os.environ["KUBERNETES_SERVICE_PORT"]),
            timeout=_TIMEOUT_S,
            context=context,
        )

    def _call(self, method: str, group: str, path: str, body: object = None) -> str:
        root = f"/apis/{group}/v1" if group else "/api/v1"
        headers = {
            "Authorization": f"Bearer {(_ACCOUNT / 'token').read_text()}",  # the kubelet renews it
            "Content-Type": "application/merge-patch+json" if method == "PATCH" else "application/json",
        }
        try:
            content = None if body is None else json.dumps(body)
            self._connection.request(method, f"{root}/namespaces/{self.namespace}/{path}", content, headers)
            response = self._connection.getresponse()
            text = response.read().decode(errors="replace")
        except (OSError, http.client.HTTPException) as error:
            self._connection.close()
            raise ApiError(f"no answer from the Kubernetes API: {error}") from None
        if response.status >= 300:
            raise ApiError(f"the Kubernetes API answered {response.status} to {method} {path}: {text[:300]}")
        return text

    def get(self, group: str, path: str, **query: str) -> Any:
        return json.loads(self._call("GET", group, f"{path}?{urlencode(query)}"))

    def patch(self, group: str, path: str, changes: dict[str, Any]) -> None:
        self._call("PATCH", group, path, changes)

    def create(self, group: str, path: str, content: dict[str, Any]) -> None:
        self._call("POST", group, path, content)

    def log(self, pod: str, **query: str) -> str:
        return self._call("GET", "", f"pods/{pod}/log?{urlencode(query)}")
