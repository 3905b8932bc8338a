"""`fpexplorer serve`: its addresses, its password and its processes, all on this machine's loopback."""

import asyncio
import re
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import psutil
import pytest
from bokeh.server.util import check_allowlist
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import fpexplorer as fp
from fpexplorer.cli import main
from fpexplorer.ui import access
from tests.chromium import free_port, running


def opener():
    return urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor())


@pytest.mark.parametrize(
    ("typed", "origins"),
    [
        ("http://Lectern.example:8000/", ["lectern.example:8000"]),
        ("lectern.example", ["lectern.example:5006", "lectern.example:80"]),
        ("lectern.example:443", ["lectern.example:443", "lectern.example:80"]),
        ("[::1]:7", ["[::1]:7"]),
        ("*", ["*"]),
    ],
)
def test_an_origin_is_read_as_people_type_it(typed, origins):
    assert access.read_origin(typed, 5006) == origins


@pytest.mark.parametrize("typed", ["https://lectern.example", "https://lectern.example:443/", "lectern.example:443"])
def test_behind_a_tls_proxy_the_browsers_origin_is_accepted_and_the_address_is_https(typed):
    assert check_allowlist("lectern.example", access.allowed_origins("127.0.0.1", 5006, [typed]))
    assert access.visitors_address(typed, 5006) == "https://lectern.example/"
    assert access.visitors_address("https://lectern.example:8443", 5006) == "https://lectern.example:8443/"


@pytest.mark.parametrize("typed", ["user.json", "users.jsno", "users", "./nothing", "broken.json", ""])
def test_what_was_meant_as_a_file_never_becomes_the_password(typed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "users.json").write_text('{"ada": "chalk"}')
    (tmp_path / "broken.json").write_text("ada: chalk")
    assert access.read_password("users.json") == {"ada": "chalk"}
    assert access.read_password("chalk/dust.9") == "chalk/dust.9"
    with pytest.raises(fp.ProblemError, match="--basic-auth"):
        access.read_password(typed)


@pytest.mark.parametrize(
    "flags", ["--allow-websocket-origin a:b", "--device nothing", "--device cuda --num-procs 2", "--port 0"]
)
def test_a_bad_flag_is_refused_in_words(flags, capsys):
    assert main(["serve", *flags.split()]) == 2
    assert flags.split()[0].strip("-") in capsys.readouterr().err


@pytest.mark.slow
def test_a_long_link_survives_the_login_and_no_process_survives_its_parent():
    port = free_port()
    query = "?s=v1." + "A" * 15_000
    with running(
        "fpexplorer", "serve", "--port", port, "--basic-auth", "chalk ", "--num-procs", 2, port=port
    ) as server:
        browser = opener()
        login = browser.open(f"http://127.0.0.1:{port}/{query}").url
        assert "/login" in login
        assert b"is wrong" in browser.open(login, b"username=a&password=chalk").read()
        assert browser.open(login, b"username=a&password=chalk+").url == f"http://127.0.0.1:{port}/{query}"
        children = psutil.Process(server.pid).children()
        assert len(children) == 2
        server.terminate()
        for _ in range(100):
            time.sleep(0.1)
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)):
                    return
        pytest.fail("a child still serves")


@pytest.mark.slow
@pytest.mark.parametrize("address", ["::1", "127.0.0.1"])
def test_every_printed_address_is_one_that_the_server_accepts(address):
    try:
        socket.create_server((address, 0), family=socket.AF_INET6 if ":" in address else socket.AF_INET).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    port = free_port()
    flags = ["--port", port, "--address", address, "--allow-websocket-origin", "http://lectern.example/"]

    async def greet(url, origin):
        token = re.search(r'"token":\s*"([^"]+)"', opener().open(url).read().decode())[1]
        request = HTTPRequest(f"ws{url[4:]}ws", headers={"Origin": origin.rstrip("/")})
        connection = await websocket_connect(request, subprotocols=["bokeh", token])
        return await connection.read_message()

    with running("fpexplorer", "serve", *flags, port=port, host=address, stdout=subprocess.PIPE, text=True) as server:
        own, visitors = (re.search(r"http\S+", server.stdout.readline())[0] for _ in range(2))
        assert "ACK" in asyncio.run(greet(own, own))
        assert "ACK" in asyncio.run(greet(own, visitors))
        with pytest.raises(HTTPClientError, match="403"):
            asyncio.run(greet(own, "http://elsewhere.example"))


def test_a_server_for_a_test_or_a_benchmark_ends_when_its_owner_is_killed(tmp_path):
    script = """
import sys
from tests.chromium import free_port, running
port = free_port()
with running("http.server", "--bind", "127.0.0.1", port, port=port, cwd=sys.argv[1], stdout=sys.stderr) as server:
    print(server.pid, flush=True)
    sys.stdin.read()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], **pipes) as owner:
        assert psutil.pid_exists(int(owner.stdout.readline()))
        owner.kill()
        owner.communicate(timeout=60)  # the server holds its stderr open for as long as it lives
