"""The HTTP server, with the standard library's client and bare sockets."""

import http.client
import os
import socket
import struct
from contextlib import closing, suppress

import pytest

from tests.support.archived import keep
from tests.support.daemon import PATIENCE_S, pmud, wait_for
from tests.support.history import serve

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
        LAST.replace(b"\r\n", b"\n"): 200,
        b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9999999999\r\n\r\nab": 405,
        b"PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 5\r\n\r\n": 405,
        b"CONNECT pmu:80 HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n": 405,
        b"GET /healthz HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n": 200,
        LAST.replace(b"/healthz", b"//[x"): 400,
        LAST.replace(b"/healthz", b"/status.json?station=%ff%00"): 200,
        LAST.replace(b"/healthz", b"/\xff"): 400,
        b"\x16\x03\x01 a TLS hello": 400,
        b"GET /" + b"a" * 40_000: 400,
    }.items():
        assert exchange(daemon, sent).startswith(b"HTTP/1.1 %d " % status), sent[:60]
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
    daemon.hosts = ["PMU.Example.org", "süd.example"]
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
    daemon.hosts = ["stranger.example"]
    daemon.reload()
    wait_for(lambda: status_for(port, "stranger.example", "/") == 200)
    assert status_for(port, "pmu.example.org", "/") == 403


def test_pmud_serve_takes_further_names(processes, tmp_path):
    keep(tmp_path, range(10))
    port = serve(processes, tmp_path, "--host", "pmu.example.org")
    assert [status_for(port, host, "/") for host in ("pmu.example.org", "stranger.example")] == [200, 403]
    assert "with no port" in pmud("serve", tmp_path, "--host", "pmu.example.org:9712").stderr
