"""An S3 server on loopback. No client may look for another endpoint, or for real credentials."""

import logging
import os
import socket
import threading
import uuid

import pytest

from data_pipeline import places


class Server:
    """Moto keeps its objects in this process, so they outlast a stop."""

    def __init__(self):
        from moto.server import create_backend_app

        self._app, self.port, self.requests, self.stop_at = create_backend_app("s3"), 0, [], None
        self.start()

    def start(self):
        from werkzeug.serving import make_server

        self._server = make_server("127.0.0.1", self.port, self._serve, threaded=True)
        self.port = self._server.port
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self._server.shutdown()

    def _serve(self, environ, respond):
        self.requests.append(request := f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}")
        if request == self.stop_at:
            self.stop_at = None
            self.stop()
            # Werkzeug would keep the connection for a next request, while the client waits.
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionAbortedError
        return self._app(environ, respond)


@pytest.fixture(scope="package")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
        }.items():
            patch.setenv(name, value)
        patch.setattr("s3fs.S3FileSystem.retries", 1)
        yield server
    server.stop()


@pytest.fixture(scope="package")
def s3(server):
    """A client of the tests' own."""
    import s3fs

    return s3fs.S3FileSystem(endpoint_url=os.environ["AWS_ENDPOINT_URL"], use_listings_cache=False)


@pytest.fixture
def new_machine(monkeypatch, tmp_path_factory):
    """Call it for an empty working folder, an empty cache and no memory of any bucket."""

    def move():
        monkeypatch.chdir(tmp_path_factory.mktemp("work"))
        monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path_factory.mktemp("cache")))
        monkeypatch.setattr(places, "_mirrors", {})
        monkeypatch.setattr(places, "_scratch", [])

    return move


@pytest.fixture
def bucket(s3, new_machine):
    s3.mkdir(name := f"b-{uuid.uuid4().hex[:8]}")
    new_machine()
    return f"s3://{name}"
