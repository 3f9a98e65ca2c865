"""Tells a store's lasting refusals from its passing faults, by the words of the library that asked it."""

import html
import os
import re

from nestdata.formats.files import AccessError, StorageError

_SECRET_VARIABLE = re.compile(r"(AWS|AZURE|GOOGLE)_.*(KEY|KEY_ID|SECRET|TOKEN|PASSWORD)")
_EXPIRED = re.compile(r"ExpiredToken|TokenRefreshRequired|token (?:\w+ ){0,5}expired")
_BAD_TOKEN = re.compile(r"InvalidToken|INVALID_CLIENT_TOKEN_ID")
_WRONG_REGION = re.compile(
    r"(?:bucket is located in|is wrong; expecting) '([\w-]+)'|PermanentRedirect|status 301"
    r"|IllegalLocationConstraint|incorrectly configured region"
)
_DENIED = re.compile(
    r"ACCESS_DENIED|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|PERMISSION_DENIED|UNAUTHENTICATED|status 40[13]"
    r"|401 Unauthorized|403 Forbidden"
)
_ABSENT = re.compile(r"NO_SUCH_BUCKET|NO_SUCH_KEY|RESOURCE_NOT_FOUND|Bucket .* not found")


def without_secrets(error: Exception) -> str:
    """On one line. deltalake gives each cause a line of its own, with a coloured arrow."""
    text = re.sub(r"\s*\n\s*(?:\x1b\[\d+m)?↳(?:\x1b\[0m)?", ":", str(error))
    text = re.sub(
        r"(?s)(?:<\?xml.*?)?<Error>.*?<Code>(.*?)</Code>.*?<Message>(.*?)</Message>.*", r"\1: \2", text
    )
    for name, value in os.environ.items():
        if len(value) > 3 and _SECRET_VARIABLE.fullmatch(name):
            text = text.replace(value, "***")
    return re.sub(r"://[^/\s]*@", "://", html.unescape(text)).partition("\n")[0]


def refusal(source: str, reason: str, verb: str = "read") -> AccessError | None:
    """None if the same request may yet succeed."""
    if _EXPIRED.search(reason):
        cause = "the session token has expired; log in again, or renew AWS_SESSION_TOKEN and its keys"
    elif _BAD_TOKEN.search(reason):
        cause = "the session token is not valid, or has expired; renew AWS_SESSION_TOKEN and its keys"
    elif found := list(_WRONG_REGION.finditer(reason)):
        region = found[-1][1]
        cause = f"the region is wrong; set AWS_REGION to the bucket's{f', {region}' if region else ''}"
    elif _DENIED.search(reason):
        cause = (
            "access was denied; check the credentials in the environment (for S3, AWS_ACCESS_KEY_ID and "
            f"AWS_SECRET_ACCESS_KEY) and what they may {verb}"
        )
    elif _ABSENT.search(reason):
        return AccessError(f"{source}: no such file or bucket; check the path")
    else:
        return None
    return AccessError(f"cannot {verb} {source}: {cause}")


def outage(source: str, reason: str, attempts: int, verb: str = "read") -> StorageError:
    return StorageError(
        f"cannot {verb} {source}: the store failed {attempts} times ({reason}); "
        "check the network and the endpoint, then try again"
    )
