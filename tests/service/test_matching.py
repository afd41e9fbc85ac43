import hashlib

import pytest

from service.config import Sink, StreamPattern
from service.matching import Matcher, parse

LABELS = {"job": "api", "env": "prod", "a.b": 'x"y\\é'}


@pytest.mark.parametrize(
    ("selector", "covered"),
    [
        ('{job=~"api|web", env!="dev"}', True),
        ('{job=~"ap"}', False),
        ("{ job !~ 'a.*' , }", False),
        ('{missing=""}', True),
        ('{missing!=""}', False),
        (r'{"a.b"="x\"y\\é"}', True),
        (r"{job=~`\w+`}", True),
        ('load{job="api"}', True),
        ('other{job="api"}', False),
        ('{job="a,b}"}', False),
    ],
)
def test_a_selector_means_the_same_everywhere(selector, covered):
    name = 'load{job="api"}'
    matchers = (
        StreamPattern(selector=selector).matcher,
        Sink(url="http://127.0.0.1:1", selector=selector).matcher,
        Matcher.requested([], {}, selector),
        Matcher.listed({}, selector),
    )
    assert {each.covers(name, LABELS) for each in matchers} == {covered}


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"job": "api"}, [True, True, True]),
        ({"job": "(?!web)a.*"}, [True, False, False]),
        ({"job": "a*"}, [False, True, False]),
        ({"missing": ""}, [True, False, False]),
    ],
)
def test_plain_labels_are_regular_expressions_globs_or_values(labels, expected):
    matchers = (
        Matcher.configured(["*"], labels, ""),
        Matcher.requested([], labels, ""),
        Matcher.listed(labels, ""),
    )
    assert [each.covers("s", LABELS) for each in matchers] == expected


@pytest.mark.parametrize(
    ("selector", "words"),
    [
        ("{}", "Prometheus selector"),
        ("{job=api}", "Prometheus selector"),
        ('{a="1" b="2"}', "Prometheus selector"),
        ('{job=~"("}', "RE2 refuses"),
        (r'{job=~"\d"}', "unknown escape"),
        (r'{job="\ud800"}', "unknown escape"),
        ('{job=~".{900}"}', "too large"),
    ],
)
def test_a_mistake_is_named(selector, words):
    with pytest.raises(ValueError, match=words):
        parse(selector)


def test_an_expression_that_would_backtrack_for_ever_is_answered():
    assert not Matcher.listed({}, '{job=~"(a+)+b"}').covers("s", {"job": "a" * 1000})


def test_a_sink_with_no_key_keeps_the_name_that_its_backlog_follows():
    url = "http://127.0.0.1:1"
    assert Sink(url=url).name == f"webhook-{hashlib.sha256(url.encode()).hexdigest()[:8]}"
