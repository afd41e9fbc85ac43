import pytest

from service import config
from service.errors import SetupError


def test_a_pattern_can_keep_a_stream_from_starting(guarded):
    answer = guarded.post("/v1/observations", [{"stream": "no.1", "value": 1}])
    assert answer["errors"][0]["status"] == 404


def test_a_pattern_gives_a_new_stream_its_settings(guarded):
    guarded.post("/v1/observations", [{"stream": "b", "value": 1}])
    assert guarded.status("b")["next_fit_at_index"] == 77


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ({"Key": "hidden\r\nOther: 1"}, "value of Key"),
        ({"Key: hidden": ""}, "name must be"),
        ({"Content-Length": "1"}, "set for each request"),
    ],
)
def test_a_sinks_bad_header_is_refused_without_its_value(headers, words):
    with pytest.raises(SetupError, match=words) as raised:
        config.load(None, {"sinks": [{"url": "http://localhost", "headers": headers}]})
    assert "hidden" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("port = 1\nport = = 2\n", 2),
        ("\n\nstreams = [\n", 3),
        ("# a note\nprot = 1\n", 2),
        ('[[streams]]\nsilence = "1m"\n[[streams]]\nmatch = "a"\nsilence = "soon"\nwarmup = 99', 5),
        ('[[streams]]\n[streams.false_alarm]\n\nevery = "never"\n', 4),
        ('streams = [\n { match = "a" },\n { match = "b", warmup = 1 },\n { match = "c" },\n]', 3),
        ('[[sinks]]\nurl = "http://a"\n[[sinks]]\nname = "b"\n', 3),
        ('[[sinks]]\nname = "a"\nurl = "hidden"\n', 3),
        ('[[sinks]]\nname = "a"\nurl = "http://a"\n[[sinks]]\nurl = "http://b"\nname = "a"', 6),
        ('[[queries]]\nexpr = """\nup\n"""\nname = "q"\nsource = "nowhere"\n', 6),
        ("[limits]\r\nstreams = 5\r\nalarms_kept = 0\r\n", 3),
    ],
)
def test_a_fault_names_its_line(text, line):
    with pytest.raises(SetupError, match=rf"line {line}\b") as raised:
        config.parse(text, "f.toml", {})
    assert "hidden" not in str(raised.value)


def test_a_bad_flag_is_not_blamed_on_the_file():
    with pytest.raises(SetupError, match="valid: port"):
        config.parse("port = 80", "f.toml", {"port": 0})


def test_groups_cannot_be_named_by_the_replica_label():
    with pytest.raises(SetupError, match="replica_label"):
        config.load(None, {"replica_label": "replica", "group_by": ["job", "replica"]})


SOURCE, QUERY = {"url": "http://127.0.0.1:1"}, {"name": "q", "expr": 'up{job="a b"}'}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"sources": []}, "has no source"),
        ({"sources": [SOURCE, SOURCE | {"name": "b"}]}, "give query q a source"),
        ({"sources": [SOURCE | {"token_env": "NO_SUCH_VARIABLE"}]}, "not set"),
        ({"queries": [QUERY, QUERY]}, "two queries are named q"),
        ({"queries": [QUERY | {"source": "b"}]}, "give query q a source"),
        ({"queries": [QUERY | {"setp": "1m"}]}, "setp"),
        ({"queries": [QUERY | {"step": "1ms"}]}, "at least 100ms"),
        ({"queries": [QUERY | {"peers": True}]}, "across"),
        ({"queries": [QUERY | {"order": "arrival"}]}, "remove order"),
    ],
)
def test_a_bad_query_or_source_is_named(fields, words):
    with pytest.raises(SetupError, match=words):
        config.load(None, {"sources": [SOURCE], "queries": [QUERY]} | fields)


@pytest.mark.parametrize(
    ("edit", "same"),
    [
        ({"expr": 'up{ job = "a b" }\n', "step": "60s", "since": "1d", "direction": "up"}, True),
        ({"expr": 'up{job="ab"}'}, False),
        ({"out_of": "up"}, False),
        ({"across": "pod"}, False),
        ({"step": "2m"}, False),
    ],
)
def test_only_an_edit_of_meaning_starts_a_query_afresh(edit, same):
    assert (config.Query(**QUERY | edit).fingerprint == config.Query(**QUERY).fingerprint) == same
