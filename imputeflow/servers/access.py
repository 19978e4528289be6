"""Our servers admit only requests with the workspace's secret: loopback is open to every account on the machine."""

import base64
import hmac
import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, urlsplit

USER = "imputeflow"
_ENTRANCE = "/imputeflow-enter"


@dataclass(frozen=True)
class Answer:
    status: HTTPStatus
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Door:
    secret: str = field(repr=False)

    @property
    def authorization(self) -> str:
        return "Basic " + base64.b64encode(f"{USER}:{self.secret}".encode()).decode()

    def link(self, url: str) -> str:
        """What the owner opens in place of a server's first page, or before a path or a route.

        A browser keeps a password for one port, but would send a cookie to all.
        """
        parts = urlsplit(url)
        return parts._replace(netloc=f"{USER}:{self.secret}@{parts.netloc}", path=_ENTRANCE).geturl()

    def answer(self, path: str, headers: Mapping[str, str]) -> Answer | None:
        """What a request gets in place of the server's answer, if anything. Header names are lower case."""
        host = headers.get("host", "")
        if _comes_from_another_page(headers):
            return Answer(HTTPStatus.FORBIDDEN)
        if not self._is_secret(headers.get("authorization", "")):
            if not _is_local_name(host):  # Another site's name that was pointed at loopback.
                return Answer(HTTPStatus.FORBIDDEN)
            return Answer(HTTPStatus.UNAUTHORIZED, {"WWW-Authenticate": f'Basic realm="{USER}"'})
        # A page whose address holds a password may not fetch anything.
        if f"{path}/".startswith(f"{_ENTRANCE}/"):
            onward = quote(path.removeprefix(_ENTRANCE).lstrip("/"))
            return Answer(HTTPStatus.SEE_OTHER, {"Location": f"http://{host}/{onward}"})
        return None

    def _is_secret(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        try:
            token = (
                base64.b64decode(given).rpartition(b":")[2] if scheme.lower() == "basic" else given.encode()
            )
        except ValueError:
            return False
        return hmac.compare_digest(token, self.secret.encode())


def _comes_from_another_page(headers: Mapping[str, str]) -> bool:
    """The owner's browser does the bidding of any page that it shows. Such a page may only link to ours."""
    if "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host"):
        return True
    is_foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
    return is_foreign and headers.get("sec-fetch-mode") != "navigate"


def _is_local_name(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or "localhost"
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False


def behind(door: Door, app: Any) -> Any:
    """The ASGI application, with the door before every route and websocket."""

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        answer = None
        if scope["type"] != "lifespan":
            headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
            answer = door.answer(scope["path"], headers)
        if answer is None:
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            fields = {**answer.headers, "Content-Length": "0", "Connection": "close"}
            encoded = [(name.lower().encode(), value.encode("latin-1")) for name, value in fields.items()]
            await send({"type": "http.response.start", "status": answer.status.value, "headers": encoded})
            await send({"type": "http.response.body"})

    return guarded
