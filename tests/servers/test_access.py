import os
import socket

import pytest

from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.access import Door
from imputeflow.servers.session import _bypass_proxy
from imputeflow.system import can_tell_accounts, is_own_connection, listening_socket
from tests.flows.support import prefect_api

SECRET = "0123456789abcdef"
KEY = {"authorization": Door(SECRET, "secret").authorization}
needs_accounts = pytest.mark.skipif(not can_tell_accounts(), reason="needs Linux")


@pytest.fixture
def connection():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as client,
    ):
        yield client, (client.getsockname(), server.getsockname())


@needs_accounts
@pytest.mark.parametrize(
    ("admits", "headers", "status"),
    [
        ("secret", {}, 401),
        ("secret", KEY, None),
        ("secret", {"authorization": f"Bearer {SECRET}"}, None),
        ("secret", {"authorization": f"Bearer {SECRET[:-1]}"}, 401),
        ("secret", {"authorization": "Basic é"}, 401),
        ("secret", KEY | {"origin": "http://127.0.0.1:9999"}, 403),
        ("owner", {}, None),
        ("owner", {"host": "localhost:8000", "origin": "http://localhost:8000"}, None),
        ("owner", {"host": "other.example:4200"}, 403),
        ("owner", {"origin": "null"}, 403),
        ("owner", {"sec-fetch-site": "same-site", "sec-fetch-mode": "no-cors"}, 403),
        ("owner", {"sec-fetch-site": "cross-site", "sec-fetch-mode": "navigate"}, None),
        ("anyone", {}, None),
    ],
)
def test_who_gets_in(connection, admits, headers, status):
    answer = Door(SECRET, admits).answer("/", {"host": "127.0.0.1:4200"} | headers, *connection[1])
    assert (answer and answer.status) == status


def test_the_owners_link_leads_to_an_address_without_the_secret(connection):
    door = Door(SECRET, "secret")
    link = door.link("http://127.0.0.1:4200")
    assert link.startswith(f"http://imputeflow:{SECRET}@127.0.0.1:4200/")
    answer = door.answer(link.partition(":4200")[2], KEY | {"host": "127.0.0.1:4200"}, *connection[1])
    assert answer.headers == {"Location": "http://127.0.0.1:4200/"}


@needs_accounts
def test_only_an_open_connection_is_anyones_own(connection):
    client, (near, far) = connection
    assert is_own_connection(near, far) and not is_own_connection(far, (near[0], 1))
    client.close()
    assert not is_own_connection(near, far)


def test_a_websocket_meets_the_door_too():
    from websockets.exceptions import InvalidStatus
    from websockets.sync.client import connect

    address = f"{prefect_api().replace('http', 'ws', 1)}/events/out"
    with connect(address, proxy=None):
        pass
    with (
        pytest.raises(InvalidStatus, match="403"),
        connect(address, origin="http://other.example", proxy=None),
    ):
        pass


def test_each_workspace_keeps_one_private_secret(tmp_path):
    first, second = (Workspace.at(tmp_path / name).create() for name in "ab")
    secret = first.secret()
    assert first.secret_file.stat().st_mode & 0o077 == 0
    first.secret_file.chmod(0o644)
    assert first.secret() == secret != second.secret() and first.secret_file.stat().st_mode & 0o077 == 0
    first.secret_file.write_text("")
    assert len(first.secret()) == len(secret)


@pytest.mark.parametrize(
    ("variables", "api", "is_ours", "through_proxy"),
    [
        (["HTTPS_PROXY"], "http://127.0.0.1:4200/api", True, False),
        (["ws_proxy", "HTTP_PROXY"], "http://127.0.0.1:4200/api", True, False),
        (["HTTPS_PROXY"], "http://prefect.example/api", False, False),
        (["HTTPS_PROXY"], "https://prefect.example/api", False, True),
        (["HTTP_PROXY"], "http://prefect.example:4200/api", False, True),
    ],
)
def test_a_websocket_goes_the_way_of_the_other_requests(monkeypatch, variables, api, is_ours, through_proxy):
    """Nothing is sent: websockets is only asked which way it would take."""
    from websockets.asyncio.client import get_proxy, parse_uri

    others = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    monkeypatch.setattr(os, "environ", others | dict.fromkeys(variables, "http://127.0.0.1:9"))
    _bypass_proxy(api, is_ours)
    assert bool(get_proxy(parse_uri(api.replace("http", "ws", 1)))) == through_proxy


def test_a_server_sends_small_answers_at_once():
    with listening_socket("127.0.0.1", 0) as server, socket.create_connection(server.getsockname()):
        accepted, _ = server.accept()
        with accepted:
            assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
