import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import Tracker
from tests.flows.support import copy_of_finished_study, on_shared_prefect, prefect_api


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A finished run in the default workspace, with the shared Prefect server for further ones."""
    made = copy_of_finished_study(tmp_path / "study")
    monkeypatch.setenv("PREFECT_API_URL", prefect_api())
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(made.home))
    monkeypatch.chdir(made.folder)
    return made


@pytest.fixture
def mlflow(study):
    return Tracker(Workspace.at(study.home)).client


@pytest.fixture
def notifications():
    """A plan's `notify` section, and the texts that its webhook has received."""
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    hook = SimpleNamespace(section={"blocks": ["custom-webhook/team"]}, received=[], is_down=False)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            if not hook.is_down:
                hook.received.append(text)
            self.send_response(503 if hook.is_down else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/hook"
        with on_shared_prefect():
            block = CustomWebhookNotificationBlock(name="team", url=url, json_data={"text": "{{body}}"})
            block.save("team", overwrite=True)
        yield hook
        server.shutdown()
