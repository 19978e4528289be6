import os
import socket

import pytest

from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.access import Door
from imputeflow.servers.session import _bypass_proxy
from imputeflow.system import listening_socket
from tests.flows.support import PASSWORD, prefect_api

SECRET = "0123456789abcdef"
KEY = {"authorization": Door(SECRET).authorization}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        (KEY, None),
        ({"authorization": f"Bearer {SECRET}"}, None),
        ({"authorization": f"Bearer {SECRET[:-1]}"}, 401),
        ({"authorization": "Basic é"}, 401),
        ({"host": "other.example:4200"}, 403),
        (KEY | {"origin": "http://127.0.0.1:9999"}, 403),
        (KEY | {"host": "localhost:8000", "origin": "http://localhost:8000"}, None),
        (KEY | {"origin": "null"}, 403),
        (KEY | {"sec-fetch-site": "same-site", "sec-fetch-mode": "no-cors"}, 403),
        (KEY | {"sec-fetch-site": "cross-site", "sec-fetch-mode": "navigate"}, None),
    ],
)
def test_who_gets_in(headers, status):
    answer = Door(SECRET).answer("/", {"host": "127.0.0.1:4200"} | headers)
    assert (answer and answer.status) == status


def test_the_owners_link_leads_to_an_address_without_the_secret():
    door = Door(SECRET)
    link = door.link("http://127.0.0.1:4200")
    assert link.startswith(f"http://imputeflow:{SECRET}@127.0.0.1:4200/")
    answer = door.answer(link.partition(":4200")[2], KEY | {"host": "127.0.0.1:4200"})
    assert answer.headers == {"Location": "http://127.0.0.1:4200/"}


def test_a_websocket_meets_the_door_too():
    from websockets.exceptions import InvalidStatus
    from websockets.sync.client import connect

    address = f"{prefect_api().replace('http', 'ws', 1)}/events/out"
    key = {"Authorization": Door(PASSWORD[1]).authorization}
    with connect(address, proxy=None, additional_headers=key):
        pass
    for options in ({}, {"origin": "http://other.example", "additional_headers": key}):
        with pytest.raises(InvalidStatus, match="403"), connect(address, proxy=None, **options):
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
