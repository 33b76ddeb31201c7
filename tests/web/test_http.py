"""The HTTP server, with the standard library's client and bare sockets."""

import base64
import gzip
import http.client
import os
import shutil
import socket
import ssl
import struct
from contextlib import closing, suppress

import pytest
import trustme

from pmud.base.errors import InputError
from pmud.config.plan import load_plan
from pmud.config.remarks import remarks
from pmud.web.server import MAX_CONNECTIONS
from tests.support.archived import keep
from tests.support.daemon import PATIENCE_S, pmu_table, pmud, wait_for, write_config
from tests.support.history import serve
from tests.support.needs import ROOT

GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
LAST = GET.replace(b"Host", b"Connection: close\r\nHost")


def connect(daemon):
    return socket.create_connection(("127.0.0.1", daemon.http_port), PATIENCE_S)


def exchange(daemon, sent):
    """All that the server says before it hangs up."""
    heard = b""
    with connect(daemon) as link, suppress(ConnectionError):
        link.sendall(sent)
        while piece := link.recv(1 << 16):
            heard += piece
    return heard


def test_one_connection_serves_many_requests(daemon):
    daemon.start()
    with closing(http.client.HTTPConnection("127.0.0.1", daemon.http_port, PATIENCE_S)) as link:

        def ask(method, route):
            link.request(method, route)
            reply = link.getresponse()
            return reply.status, reply.getheader("Content-Type"), reply.getheader("Content-Length"), reply.read()

        *head, page = ask("GET", "/")
        first = link.sock
        assert head == [200, "text/html; charset=utf-8", str(len(page))] and ask("HEAD", "/") == (*head, b"")
        assert ask("GET", "/metrics?a=b")[:2] == (200, "text/plain; version=0.0.4; charset=utf-8")
        assert [ask(*each)[0] for each in [("GET", "/x"), ("HEAD", "/x"), ("DELETE", "/")]] == [404, 404, 405]
        assert ask("GET", "http://pmu/%68ealthz")[3] == b"ok\n" and link.sock is first
    assert exchange(daemon, GET * 50 + LAST).count(b"\r\n\r\nok\n") == 51


def test_odd_requests_get_an_answer_and_harm_nothing(daemon):
    pdc = daemon.start().wait_until_ready().pdc(5, 2)
    for sent, status in {
        b"GET /healthz HTTP/1.0\r\n\r\n": 200,
        LAST.replace(b"\r\n", b"\n"): 400,
        b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9999999999\r\n\r\nab": 405,
        b"PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 5\r\n\r\n": 405,
        b"CONNECT pmu:80 HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n": 405,
        b"GET /healthz HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n": 400,
        LAST.replace(b"/healthz", b"http://[x"): 400,
        LAST.replace(b"/healthz", b"//[x"): 404,
        LAST.replace(b"/healthz", b"/status.json?station=%ff%00"): 200,
        LAST.replace(b"/healthz", b"/\xff"): 400,
        b"\x16\x03\x01 a TLS hello": 400,
        b"GET /" + b"a" * 40_000: 400,
    }.items():
        assert exchange(daemon, sent).removeprefix(b"HTTP/1.1 100 Continue").split()[1] == b"%d" % status, sent[:60]
    pdc.good(30)
    pdc.assert_unbroken()
    assert "internal error" not in daemon.log


@pytest.mark.slow
@pytest.mark.parametrize("sent", [b"", GET[:9], GET, GET.replace(b"healthz", b"metrics") * 200], ids=len)
def test_clients_that_vanish_leave_no_descriptor_open(daemon, sent):
    def descriptors():
        return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))

    daemon.start().wait_until_ready()
    before = descriptors()
    for is_reset in [0, 1] * 30:
        with connect(daemon) as link:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", is_reset, 0))
            link.sendall(sent)
    assert exchange(daemon, LAST).endswith(b"ok\n")
    wait_for(lambda: descriptors() <= before)
    assert "internal error" not in daemon.log


def status_for(port, host, route):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as link:
        link.request("GET", route, headers={"Host": host})
        return link.getresponse().status


def test_the_console_answers_only_to_its_own_names_and_metrics_to_any(daemon):
    daemon.http = {"hosts": ["PMU.Example.org", "süd.example"]}
    port = daemon.archiving().start().http_port
    own = [
        "localhost",
        "127.0.0.1:9",
        "[::1]:80",
        "192.0.2.7",
        socket.gethostname(),
        "pmu.example.org.:1",
        "xn--sd-xka.example",
    ]
    assert {status_for(port, each, "/api/v1/streams") for each in own} == {200}
    for host in (
        "stranger.example",
        "localhost.stranger.example",
        "127.0.0.1.stranger.example",
        "example.org",
        "[x",
        "",
    ):
        for route in ("/", "/status.json", "/api/v1/export", "/records/x", "/metrics/../status.json"):
            assert status_for(port, host, route) == 403, (host, route)
        assert status_for(port, host, "/metrics") == status_for(port, host, "/healthz") == 200
    daemon.http = {"hosts": ["stranger.example"]}
    daemon.reload()
    wait_for(lambda: status_for(port, "stranger.example", "/") == 200)
    assert status_for(port, "pmu.example.org", "/") == 403


def test_pmud_serve_takes_further_names(processes, tmp_path):
    keep(tmp_path, range(10))
    port = serve(processes, tmp_path, "--host", "pmu.example.org")
    assert [status_for(port, host, "/") for host in ("pmu.example.org", "stranger.example")] == [200, 403]
    assert "with no port" in pmud("serve", tmp_path, "--host", "pmu.example.org:9712").stderr


def fetch(port, route, source="127.0.0.1", context=None, **headers):
    """The status, the headers and the body. The status is None if the server hangs up."""
    options = {"timeout": PATIENCE_S, "source_address": (source, 0)}
    if context:
        link = http.client.HTTPSConnection("127.0.0.1", port, context=context, **options)
    else:
        link = http.client.HTTPConnection("127.0.0.1", port, **options)
    with closing(link), suppress(ConnectionError, ssl.SSLError, http.client.BadStatusLine):
        link.request("GET", route, headers={name.replace("_", "-"): value for name, value in headers.items()})
        reply = link.getresponse()
        return reply.status, reply.headers, reply.read()
    return None, {}, b""


def test_text_is_compressed_and_a_record_can_be_fetched_in_parts(processes, tmp_path):
    archive = shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "archive")
    (data,) = archive.glob("records/*.dat")
    port = serve(processes, archive)
    _, headers, packed = fetch(port, "/web/page/page.css", Accept_Encoding="gzip, br")
    assert headers["Content-Encoding"] == "gzip" and gzip.decompress(packed) == fetch(port, "/web/page/page.css")[2]
    status, headers, part = fetch(port, f"/records/{data.name}", Range="bytes=100-299")
    assert (status, part) == (206, data.read_bytes()[100:300]) and headers["X-Content-Type-Options"] == "nosniff"
    data.rename(tmp_path / "elsewhere")
    data.symlink_to(tmp_path / "elsewhere")
    assert fetch(port, f"/records/{data.name}")[0] == 404


@pytest.mark.parametrize("sent", [b"", GET])
def test_a_crowd_of_connections_is_limited_and_does_not_end_a_download(processes, tmp_path, sent):
    archive = shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "archive")
    (data,) = archive.glob("records/*.dat")
    data.write_bytes(content := os.urandom(32 << 20))
    port = serve(processes, archive)
    with closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE_S)) as download:
        download.request("GET", f"/records/{data.name}")
        reply = download.getresponse()
        crowd = []
        for _ in range(2 * MAX_CONNECTIONS):
            crowd.append(processes.stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S)))
            crowd[-1].sendall(sent)
            assert not sent or crowd[-1].recv(1000)
        assert fetch(port, "/healthz")[0] == 200 and reply.read() == content
    for link in crowd[:MAX_CONNECTIONS]:
        with suppress(ConnectionError):
            assert link.recv(1000) == b""


def test_allow_lets_in_only_its_networks_and_follows_a_reload(daemon):
    daemon.http = {"allow": ["127.0.0.2"]}
    port = daemon.start().http_port
    assert [fetch(port, "/healthz", source)[0] for source in ("127.0.0.1", "127.0.0.2")] == [None, 200]
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S, ("127.0.0.2", 0)) as held:
        held.sendall(GET)
        assert held.recv(1000).endswith(b"ok\n")
        daemon.http = {"allow": ["127.0.0.1"]}
        daemon.reload()
        assert held.recv(1000) == b""
    assert [fetch(port, "/healthz", source)[0] for source in ("127.0.0.1", "127.0.0.2")] == [200, None]


def test_tls_takes_only_clients_with_a_certificate(daemon, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    identity = authority.issue_cert("127.0.0.1")
    identity.private_key_and_cert_chain_pem.write_to_path(tmp_path / "pmu.pem")
    daemon.http = {"tls": {"certificate": "pmu.pem", "key": "pmu.pem", "client_ca": "ca.pem"}}
    port = daemon.start().http_port
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    assert fetch(port, "/metrics")[0] is None and fetch(port, "/metrics", context=context)[0] is None
    identity.configure_cert(context)
    mute = [daemon.processes.stack.enter_context(connect(daemon)) for _ in range(2 * MAX_CONNECTIONS)]
    assert b"pmud_build_info" in fetch(port, "/metrics", context=context)[2] and mute[0].recv(1) == b""
    assert f"console at https://127.0.0.1:{port}/" in daemon.log and "internal error" not in daemon.log


def basic(login):
    return "Basic " + base64.b64encode(login.encode()).decode()


def test_all_but_the_probes_need_the_password(daemon, tmp_path):
    (tmp_path / "passwords").write_bytes("\ufeffanna:grüße:1\r\n\r\nshared secret\r\n".encode())
    daemon.http = {"password_file": "passwords"}
    port = daemon.archiving().start([pmu_table(daemon.udp_source())]).http_port
    for route in ("/", "/metrics", "/status.json", "/api/v1/events", "/api/v1/export", "/records/x", "/nothing"):
        status, headers, _ = fetch(port, route)
        assert status == 401 and headers["WWW-Authenticate"].startswith("Basic ")
    for login, status in {"anna:grüße:1": 200, "any:shared secret": 200, "bob:grüße:1": 401, "anna:": 401}.items():
        assert fetch(port, "/metrics", Authorization=basic(login))[0] == status
    assert fetch(port, "/metrics", Authorization="Basic \xff=")[0] == 401
    wait_for(lambda: b"NORTH" in fetch(port, "/readyz", Authorization=basic(":shared secret"))[2])
    status, _, text = fetch(port, "/readyz")
    assert status == 503 and b"NORTH" not in text and fetch(port, "/healthz")[0] == 200
    (tmp_path / "passwords").write_text("another")
    daemon.reload([pmu_table(daemon.udp_source())])
    wait_for(lambda: fetch(port, "/metrics", Authorization=basic("any:shared secret"))[0] == 401)
    assert "secret" not in daemon.log


@pytest.mark.parametrize(
    ("text", "words"),
    [(None, "cannot be read"), ("\n", "it is empty"), ("a:b\nanna:", "line 2 has an empty"), ("a:$2y$05$x", "hashed")],
)
def test_a_password_file_that_would_protect_nothing_is_refused(tmp_path, text, words):
    http = {"listen": "192.0.2.1:9712", "password_file": "passwords"}
    path = write_config(tmp_path / "pmud.toml", http=http, pmu=[pmu_table()], stream=[{"idcode": 1}])
    if text is not None:
        (tmp_path / "passwords").write_text(text)
    with pytest.raises(InputError, match=f"http: password_file: .*{words}"):
        load_plan(path)
    (tmp_path / "passwords").write_text("secret")
    assert list(remarks(load_plan(path))) == ["http: the password can be read on the network; set tls"]
