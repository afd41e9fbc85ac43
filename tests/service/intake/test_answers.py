import json

import pytest

from service.errors import BadInputError, TooLargeError
from service.intake import answers
from service.intake.answers import Reply


def success(result=(), **more):
    return {"status": "success", "data": {"resultType": "matrix", "result": result}, **more}


def error(kind, text):
    return {"status": "error", "errorType": kind, "error": text}


def reply(status, body, headers=None):
    content = body if isinstance(body, bytes) else json.dumps(body, indent="\t").encode()
    return Reply(status, headers or {}, content)


def test_ranges_and_instants_are_read():
    result = [{"metric": {"a": "1"}, "values": [[1, "2"], [2.5, "+Inf"]]}, {"value": [3, "-4e1"]}]
    found = answers.series(reply(200, success(result, warnings=["PromQL info: not a counter"])))
    assert [(each.labels, each.times.tolist(), each.values.tolist()) for each in found] == [
        ({"a": "1"}, [1, 2.5], [2, float("inf")]),
        ({}, [3], [-40]),
    ]


@pytest.mark.parametrize(
    ("status", "body", "kind"),
    [
        (200, success(warnings=["store 2 is away"]), answers.PartialError),
        (200, success(isPartial=True), answers.PartialError),
        (429, error("execution", "too many outstanding requests"), answers.RateLimitedError),
        (502, b"<html>Bad gateway", answers.BusyError),
        (503, error("unavailable", "not ready"), answers.BusyError),
        (504, error("internal", "deadline exceeded"), answers.BusyError),
        (503, error("timeout", "query timed out"), answers.SlowError),
        (422, error("execution", "would load too many samples"), TooLargeError),
        (413, b"", TooLargeError),
        (400, error("bad_data", "parse error"), BadInputError),
        (401, b"no org id", answers.DeniedError),
        (404, b"\xff not found", answers.NotPrometheusError),
        (200, {"status": "success", "data": 1}, answers.NotPrometheusError),
        (200, success([{"values": [[1, "x"]]}]), answers.NotPrometheusError),
        (200, success([{"values": [[1]]}]), answers.NotPrometheusError),
    ],
)
def test_an_errors_type_says_what_to_do(status, body, kind):
    with pytest.raises(kind) as raised:
        answers.series(reply(status, body))
    assert type(raised.value) is kind


@pytest.mark.parametrize(
    ("header", "seconds"), [("7", 7), ("soon", 0), ("Wed, 21 Oct 2015 07:28:00 GMT", 0)]
)
def test_a_busy_server_says_how_long_to_wait(header, seconds):
    with pytest.raises(answers.BusyError) as raised:
        answers.series(reply(429, b"", {"retry-after": header}))
    assert raised.value.after == seconds
