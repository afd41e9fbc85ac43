import pytest

from tests.rig.servers import Service


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("search")) as service:
        for name in ("Straße.Ölpumpe.druck", "shop.eu.latency", "shop.us.latency", 'own{a="b"}'):
            service.send(name, [1.0])
        jobs = ["api", "db", "web"] * 100
        service.write(
            *(
                ({"__name__": "load", "job": j, "n": f"{n:03}"}, [1], [1])
                for n, j in enumerate(jobs)
            )
        )
        for group, member in (("pump", "Überdruck"), ("fan", "speed"), ("speed", "speed")):
            service.post(f"/v1/groups/{group}/observations", {"values": {member: 1, "x": 2}})
        yield service


def found(fleet, kind="streams", **query):
    return [each["stream"] for each in fleet.pages(f"/v1/{kind}", kind, **query)]


@pytest.mark.parametrize(
    ("q", "names"),
    [
        ("LATENCY eu", ["shop.eu.latency"]),
        ("ölpumpe STRASSE", ["Straße.Ölpumpe.druck"]),
        ('own{a="b"}', ['own{a="b"}']),
        ('{job="db",n="001', ['load{job="db",n="001"}']),
        ('{__name__=~"shop.us.*"}', ["shop.us.latency"]),
    ],
)
def test_q_finds_words_in_any_case_or_a_selector(fleet, q, names):
    assert found(fleet, q=q) == names


@pytest.mark.parametrize("field", ["q", "selector"])
def test_a_selectors_pages_are_full_and_miss_nothing(fleet, field):
    query = {field: '{job=~"db|web", n!~".*[0-6]"}', "limit": 7}
    everything = [name for name in found(fleet) if "load" in name]
    assert found(fleet, **query) == [n for n in everything if "api" not in n and n[-3] in "789"]
    assert len(fleet.get("/v1/streams", **query)["streams"]) == 7


def test_a_group_is_found_once_by_a_members_name(fleet):
    assert found(fleet, "groups", q="ÜBER") == ["pump"]
    assert found(fleet, "groups", q="speed", limit=1) == ["fan", "speed"]


@pytest.mark.parametrize("field", ["q", "selector"])
def test_a_bad_expression_is_named(fleet, field):
    with pytest.raises(AssertionError, match=r"422.*RE2 refuses"):
        found(fleet, **{field: '{job=~"("}'})
