"""Downloads from a server on the loopback interface. No other host is contacted."""

import errno
import hashlib
import io
import shutil
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pytest

from data_pipeline.corpora import download as module
from data_pipeline.corpora import read_corpus, transfer
from data_pipeline.corpora.download import download
from data_pipeline.errors import InputError

LARGE = "chb01/chb01_01.edf"
FILES = {
    "RECORDS": b"chb01/chb01_01.edf\n",
    LARGE: np.random.default_rng(0).bytes(300_000),
    "chb01/chb01-summary.txt": b"File Name: chb01_01.edf\n",
    "chb02/chb02_16+.edf": b"second patient",
    "chb10/chb10_01.edf": b"tenth patient",
}


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        body = self.server.files.get(unquote(self.path[1:]))
        if body is None or not self.server.tells_sizes:
            return self.send_error(405)
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()

    def do_GET(self):
        server, name = self.server, unquote(self.path[1:])
        first = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.requests.append((name, first))
        if server.failures.get(name):
            self.send_response(server.failures[name].pop())
            self.send_header("Retry-After", server.retry_after)
            return self.end_headers()
        if name not in server.files:
            return self.send_error(404)
        first *= server.honours_ranges
        body = server.files[name][first:]
        if first and not body:
            return self.send_error(416)
        self.send_response(206 if first else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.bytes_per_reply])

    def log_message(self, *_):
        pass


def publish(server, files):
    sums = "".join(f"{hashlib.sha256(data).hexdigest()} {name}\n" for name, data in files.items())
    server.files = {**files, "SHA256SUMS.txt": sums.encode()}


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.failures = [], {}
        server.honours_ranges, server.bytes_per_reply = True, None
        server.tells_sizes, server.retry_after = True, ""
        server.address = f"http://127.0.0.1:{server.server_port}"
        publish(server, FILES)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(module, "SOURCES", dict.fromkeys(module.SOURCES, server.address))
        monkeypatch.setattr(transfer, "_RETRY_PAUSES", (0, 0))
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def starts(server, name):
    return [first for asked, first in server.requests if asked == name]


def leave_partial(folder, data):
    (folder / "chb01").mkdir()
    (folder / f"{LARGE}.part").write_bytes(data)


def test_fetches_every_file_once_with_annotations_first(server, tmp_path):
    download("CHB-MIT", tmp_path)
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES
    asked = [name for name, _ in server.requests if name in FILES]
    assert [name.endswith(".edf") for name in asked] == [False, False, True, True, True]


def test_a_mirror_replaces_the_source(server, tmp_path):
    server.files = {f"copy/{name}": data for name, data in server.files.items()}
    download("chbmit", tmp_path, mirror=f"{server.address}/copy/")
    assert contents(tmp_path) == FILES


@pytest.fixture
def two_hosts(server, monkeypatch):
    """PhysioNet under slow/ and its mirror under fast/. Gives what each was asked for."""
    server.files = {f"{h}/chb/{n}": d for n, d in server.files.items() for h in ("slow", "fast")}
    monkeypatch.setattr(module, "_PHYSIONET", f"{server.address}/slow")
    monkeypatch.setattr(module, "_OPEN_MIRROR", f"{server.address}/fast")
    monkeypatch.setitem(module.SOURCES, "chbmit", f"{server.address}/slow/chb")
    return lambda host: {name[9:] for name, _ in server.requests if name.startswith(host)}


@pytest.mark.parametrize("fault", [None, "missing", "stale"])
def test_physionet_is_asked_only_for_what_its_mirror_lacks(server, two_hosts, tmp_path, fault):
    if fault == "missing":
        del server.files[f"fast/chb/{LARGE}"]
    elif fault == "stale":
        server.files[f"fast/chb/{LARGE}"] = b"an older version"
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES
    assert two_hosts("slow") == ({LARGE} if fault else set())


def test_a_mirror_that_is_down_is_given_up_once(server, two_hosts, tmp_path, caplog):
    server.failures = {"fast/chb/SHA256SUMS.txt": [503] * 3}
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES
    assert two_hosts("fast") == {"SHA256SUMS.txt"} and "status 503" in caplog.text


def test_a_given_mirror_is_the_only_address_asked(server, two_hosts, tmp_path):
    download("chbmit", tmp_path, mirror=module.SOURCES["chbmit"])
    assert not two_hosts("fast")


@pytest.mark.parametrize(
    ("header", "pause"), [("7", 7), ("Thu, 01 Jan 1970 00:02:00 GMT", 20), ("soon", 0)]
)
def test_a_busy_server_is_left_alone_as_long_as_it_asks(
    server, tmp_path, monkeypatch, header, pause
):
    pauses = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=pauses.append, time=lambda: 100))
    server.failures, server.retry_after = {"RECORDS": [429]}, header
    download("chbmit", tmp_path)
    assert pauses == [pause] and contents(tmp_path) == FILES
    server.failures, server.retry_after = {"RECORDS": [503]}, "86400"
    with pytest.raises(InputError, match="asks for a pause of 86400 s"):
        download("chbmit", tmp_path / "again")


@pytest.mark.parametrize("tells_sizes", [True, False])
def test_what_will_not_fit_is_refused_before_it_is_written(
    server, tmp_path, monkeypatch, tells_sizes
):
    server.tells_sizes = tells_sizes
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=200_000))
    with pytest.raises(InputError, match=r"needs 300kB more, and .* has 200kB free"):
        download("chbmit", tmp_path)
    assert set(contents(tmp_path)) == (
        set() if tells_sizes else {"RECORDS", "chb01/chb01-summary.txt"}
    )
    (tmp_path / "chb01").mkdir(exist_ok=True)
    (tmp_path / f"{LARGE}.part").write_bytes(FILES[LARGE][:150_000])
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES


@pytest.mark.parametrize("patients", [["chb02", "CHB10"], ["2", "10"], ["02,10"], "chb02 chb10"])
def test_fetches_only_the_chosen_patients(tmp_path, patients):
    download("chbmit", tmp_path, patients)
    assert set(contents(tmp_path)) == {"RECORDS", "chb02/chb02_16+.edf", "chb10/chb10_01.edf"}


def test_sienas_first_patient_is_number_zero(server, tmp_path):
    publish(server, {"PN00/PN00-1.edf": b"a", "PN10/PN10-4.5.6.edf": b"b"})
    download("siena", tmp_path, ["0"])
    assert contents(tmp_path) == {"PN00/PN00-1.edf": b"a"}


def test_broken_transfers_go_on_from_their_last_byte(server, tmp_path):
    server.bytes_per_reply = 2**16
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES
    assert starts(server, LARGE) == list(range(0, 300_000, 2**16))


@pytest.mark.parametrize(
    ("left", "honours_ranges", "expected"),
    [
        (FILES[LARGE][:1000], True, [1000]),
        (FILES[LARGE][:1000], False, [1000]),
        (FILES[LARGE], True, [300_000]),
        (b"wrong", True, [5, 0]),
    ],
    ids=["resumed", "ranges ignored", "already whole", "damaged"],
)
def test_an_earlier_runs_partial_file(server, tmp_path, left, honours_ranges, expected):
    server.honours_ranges = honours_ranges
    leave_partial(tmp_path, left)
    download("chbmit", tmp_path)
    assert contents(tmp_path) == FILES
    assert starts(server, LARGE) == expected


def test_a_server_that_always_breaks_off_is_given_up(server, tmp_path):
    server.honours_ranges, server.bytes_per_reply = False, 2**16
    with pytest.raises(InputError, match=r"chb01_01\.edf cannot be fetched"):
        download("chbmit", tmp_path)
    assert not (tmp_path / LARGE).exists()


def test_a_busy_server_is_asked_again_and_a_refusal_is_not(server, tmp_path):
    server.failures = {"RECORDS": [503, 429], LARGE: [403]}
    with pytest.raises(InputError, match="status 403"):
        download("chbmit", tmp_path)
    assert (starts(server, "RECORDS"), starts(server, LARGE)) == ([0, 0, 0], [0])


def test_a_file_with_a_wrong_checksum_never_appears(server, tmp_path):
    server.files[LARGE] = b"tampered"
    with pytest.raises(InputError, match="does not match its published checksum"):
        download("chbmit", tmp_path)
    assert not list(tmp_path.glob("chb01/*.edf*"))


def test_an_edited_file_is_kept(tmp_path):
    (tmp_path / "RECORDS").write_bytes(b"my notes")
    download("chbmit", tmp_path)
    assert (tmp_path / "RECORDS").read_bytes() == FILES["RECORDS"]
    assert [path.read_bytes() for path in tmp_path.glob("RECORDS.*.old")] == [b"my notes"]


@pytest.mark.parametrize("name", ["../out", "a/../../out", "{tmp}/out", "..\\out", "C:out"])
def test_a_listed_name_cannot_leave_the_folder(server, tmp_path, name):
    publish(server, {name.format(tmp=tmp_path): b"x"})
    with pytest.raises(InputError, match="plain file name"):
        download("chbmit", tmp_path / "corpus")
    assert contents(tmp_path) == {}


def test_a_link_cannot_lead_out_of_the_folder(tmp_path):
    (tmp_path / "corpus").mkdir()
    (tmp_path / "other").mkdir()
    (tmp_path / "corpus/chb01").symlink_to(tmp_path / "other")
    with pytest.raises(InputError, match="by a link"):
        download("chbmit", tmp_path / "corpus")
    assert contents(tmp_path / "other") == {}


@pytest.mark.parametrize("page", [b"<html>Log in</html>", b"", b"\n\n"])
def test_a_page_in_place_of_the_checksums_is_refused(server, tmp_path, page):
    server.files["SHA256SUMS.txt"] = page
    with pytest.raises(InputError, match="not a checksum"):
        download("siena", tmp_path)


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "open", full)
    with pytest.raises(InputError, match="No space left"):
        download("chbmit", tmp_path)


@pytest.mark.parametrize(
    ("corpus", "options", "message"),
    [
        ("tusz", {}, "signed agreement.*Apply"),
        ("mit", {}, "Choose chbmit, siena, bonn or tusz"),
        ("chbmit", {"patients": ["chb99"]}, "no patient 'chb99'. Choose from chb01, chb02, chb10"),
        ("bonn", {"patients": ["1"]}, "Leave out the patients"),
        ("bonn", {"mirror": "mirror/bonn"}, "no web address"),
    ],
)
def test_bad_arguments(tmp_path, corpus, options, message):
    with pytest.raises(InputError, match=message):
        download(corpus, tmp_path, **options)
    assert contents(tmp_path) == {}


def bonn_archive(letter, count=100):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number in range(1, count + 1):
            suffix = "TXT" if letter == "N" else "txt"
            archive.writestr(f"../{letter}/{letter}{number:03d}.{suffix}", f"{number}\r\n" * 9)
        archive.writestr(f"__MACOSX/{letter}/._{letter}001.txt", "resource fork")
        archive.writestr("../outside.txt", "x")
    return buffer.getvalue()


def test_bonn_is_unpacked_into_its_sets_and_nowhere_else(server, tmp_path):
    server.files = {name: bonn_archive(letter) for letter, name in module._BONN_ARCHIVES.items()}
    download("bonn", tmp_path / "bonn")
    download("bonn", tmp_path / "bonn")
    assert len(server.requests) == 5
    assert len(contents(tmp_path)) == len(read_corpus(tmp_path / "bonn").entries) == 500
    assert (tmp_path / "bonn/N/N007.txt").read_bytes() == b"7\r\n" * 9


@pytest.mark.parametrize(
    "body",
    [b"<html>", bonn_archive("Z", 99), bonn_archive("Z").replace(b"50\r\n", b"51\r\n")],
    ids=["a page", "a segment short", "changed samples"],
)
def test_a_bad_bonn_archive_leaves_nothing(server, tmp_path, body):
    server.files = {module._BONN_ARCHIVES["Z"]: body}
    with pytest.raises(InputError, match="not the archive of set Z"):
        download("bonn", tmp_path)
    assert contents(tmp_path) == {}
