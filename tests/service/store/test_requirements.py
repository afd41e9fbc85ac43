"""A Redis behind an ACL, TLS or Sentinel works, or is refused at the start with the cause."""

import contextlib
import re
from importlib.resources import files

import pytest

from service.errors import UnavailableError
from service.store import embedded, requirements
from service.store.connection import check_at_start
from tests.rig.certificates import self_signed
from tests.rig.clusters import cluster
from tests.rig.proxies import proxy
from tests.rig.servers import Process, Receiver, Redis, Service, free_port, until
from tests.service.cli.command import tocsin

PASSWORD = "hidden-word"
SAFE = "~tocsin:* +@all -@dangerous"


def as_user(server, rules):
    server.client.execute_command(f"ACL SETUSER tocsin reset on >{PASSWORD}", *rules.split())
    return server.url.replace("//", f"//tocsin:{PASSWORD}@")


def refusal(url):
    with pytest.raises(UnavailableError) as raised:
        check_at_start(url)
    assert PASSWORD not in str(raised.value)
    return str(raised.value)


@pytest.fixture(scope="module")
def certificate(tmp_path_factory, program):
    return self_signed(program("openssl"), tmp_path_factory.mktemp("certificate"))


@pytest.fixture(scope="module")
def server(tmp_path_factory, program, certificate):
    """Debian's Redis, with TLS on a second port."""
    port, (public, key) = free_port(), certificate
    options = ["--tls-port", port, "--tls-cert-file", public, "--tls-key-file", key]
    options += ["--tls-ca-cert-file", public, "--tls-auth-clients", "no"]
    with Redis(tmp_path_factory.mktemp("tls"), *options, binary=program("redis-server")) as running:
        running.secure = f"rediss://127.0.0.1:{port}"
        yield running


def test_alarms_are_delivered_over_tls_with_only_the_commands_that_we_name(
    tmp_path, server, certificate, linear, random
):
    as_user(server, "~tocsin:* " + " ".join(f"+{name}" for name in requirements.COMMANDS))
    url = server.secure.replace("//", f"//tocsin:{PASSWORD}@") + f"?ssl_ca_certs={certificate[0]}"
    with (
        Receiver() as hook,
        Service(tmp_path, "--redis-url", url, "--webhook", hook.url) as service,
    ):
        service.calibrate("s", random.normal(size=100), **linear)
        service.send("s", [9.0] * 5)
        assert until(hook.events)


def test_the_commands_that_we_name_are_all_that_the_store_uses(server):
    store = files("service.store")
    sources = [f for f in [*store.iterdir(), *(store / "lua").iterdir()] if f.is_file()]
    words = {w for f in sources for w in re.findall(r"""["']([A-Z]{3,})["']""", f.read_text())}
    used = words & {name.upper() for name in server.client.command()}
    assert used - {"HELLO", "SHUTDOWN"} == set(requirements.COMMANDS)


def test_a_user_without_dangerous_commands_is_accepted(server):
    check_at_start(as_user(server, SAFE))


def test_a_user_without_dangerous_commands_can_use_a_cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        url, *_ = [as_user(node, SAFE) for node in cluster(stack, tmp_path)]
        with Service(tmp_path, "--redis-url", url) as service:
            service.post("/v1/observations", [{"stream": str(i), "value": 1} for i in range(40)])
            assert len(service.get("/v1/streams")["streams"]) == 40


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("~other:* +@all", "~tocsin:*"),
        ("~tocsin:format +@all", "tocsin:meters"),
        ("%R~tocsin:* +@all", "~tocsin:*"),
        (f"{SAFE} -@scripting", "eval"),
        (f"{SAFE} -evalsha", "EVALSHA"),
        (f"{SAFE} -zadd -unlink", "UNLINK, ZADD"),
    ],
)
def test_an_acl_that_lacks_what_we_need_is_refused(server, rules, words):
    assert words in refusal(as_user(server, rules))


def test_a_wrong_password_is_refused(server):
    assert "password" in refusal(as_user(server, SAFE).replace(PASSWORD, f"{PASSWORD}2"))


@pytest.mark.parametrize("strict", [True, False])
def test_shards_behind_a_proxy_are_refused(server, strict):
    server.client.flushall()
    with proxy(server.port, 2, strict) as url:
        assert "sharded behind a proxy" in refusal(url)


def test_one_server_behind_a_proxy_is_accepted(server):
    with proxy(server.port, 1, False) as url:
        check_at_start(url)


def test_a_sentinel_is_refused(tmp_path):
    port = free_port()
    (tmp_path / "sentinel.conf").write_text(f"bind 127.0.0.1\nport {port}\n")
    with Process([embedded.binary(), "sentinel.conf", "--sentinel"], tmp_path) as sentinel:
        until(lambda: "Sentinel ID" in sentinel.output)
        assert "is a Sentinel" in refusal(f"redis://127.0.0.1:{port}")


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("?ssl=true", "rediss://"),
        ("?ssl_ca_certs=ca.pem", "rediss://"),
        (f"?colour={PASSWORD}", "colour"),
        ("?decode_responses=true", "decode_responses"),
        ("?socket_timeout=soon", "socket_timeout"),
        ("?encoding=none", "option"),
        ("/99", "database"),
    ],
)
def test_a_bad_option_is_refused(server, ending, words):
    assert words in refusal(server.url + ending)


def test_the_clients_own_options_are_accepted(server):
    check_at_start(f"{server.url}/1?client_name=tocsin&socket_keepalive=true&max_connections=50")


def test_an_untrusted_certificate_is_refused(server):
    assert re.search("self-signed certificate.*ssl_ca_certs", refusal(server.secure))


def test_a_missing_file_of_authorities_is_refused(server):
    assert "No such file" in refusal(f"{server.secure}?ssl_ca_certs=missing.pem")


def test_a_missing_client_certificate_is_refused(server, certificate):
    server.client.config_set("tls-auth-clients", "yes")
    try:
        assert "ssl_certfile" in refusal(f"{server.secure}?ssl_ca_certs={certificate[0]}")
    finally:
        server.client.config_set("tls-auth-clients", "no")


def test_tls_to_a_plain_port_is_refused(server):
    assert "with redis://" in refusal(server.url.replace("redis:", "rediss:"))


def test_plain_text_to_a_tls_port_is_refused(server):
    assert "with rediss://" in refusal(server.secure.replace("rediss:", "redis:"))


@pytest.mark.parametrize("scheme", ["redis", "rediss"])
def test_a_redis_that_is_down_does_not_stop_the_start(scheme):
    check_at_start(f"{scheme}://127.0.0.1:{free_port()}")


def test_a_refusal_is_one_line_with_no_traceback(tmp_path, server):
    url = f"{as_user(server, SAFE)}?ssl=true"
    done = tocsin("serve", "--port", free_port(), "--redis-url", url, cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
