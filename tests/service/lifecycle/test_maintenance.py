from types import SimpleNamespace
from unittest import mock

from service.lifecycle import maintenance


def test_a_few_streams_too_many_are_not_all_matched_again(monkeypatch):
    monkeypatch.setattr(maintenance, "_REMEMBERED", 1000)
    schedule = maintenance.Schedule([maintenance.Window("w", 0, 1, 0, ("1*",))])
    profiles = [SimpleNamespace(name=str(i), epoch="0", labels={}) for i in range(1020)]
    for _ in range(4):
        with mock.patch.object(schedule, "of", wraps=schedule.of) as matched:
            covered = [schedule.spans(profile) is not None for profile in profiles]
    assert covered == [profile.name.startswith("1") for profile in profiles]
    assert matched.call_count < 100
