"""A stream's life, with no server."""

import numpy as np
import pytest
from scipy import stats

from calibration.formats.records import RECORD_SIZE
from calibration.online.fits import manage, refit
from calibration.online.fits.learning import Model
from calibration.online.ingest import watch
from calibration.online.ingest.kernel import MOST_EVENTS
from calibration.online.replaying import replay
from calibration.online.state.batches import Batch
from calibration.online.state.history import History
from calibration.online.state.settings import self_calibrating
from tests.rig import dependence
from tests.rig.live import Live
from tests.rig.simulation import daily, replayed

NOW = 1.8e9
# For long series whose alarms are counted exactly: a level at which a false one is unlikely.
STRICT = {"false_alarm": {"arl0": 100_000}}


@pytest.fixture
def random():
    """Tests here count alarms exactly, so they take noise with few false alarms in it."""
    return np.random.default_rng(2)


def alarms_of(values, times=(), **fields):
    return replayed(values, times, **fields).alarms


def story(alarms):
    return [(a["target"], a["row"], a["resolution"] and a["resolution"]["reason"]) for a in alarms]


@pytest.mark.parametrize("size", [2, 10])
def test_a_level_that_lasts_becomes_the_baseline(size, random):
    (up, down) = alarms_of(
        random.normal(100 + np.repeat([0, size, 0], [1500, 5000, 500])), **STRICT
    )
    assert 1500 <= up["row"] < 1520
    assert up["resolution"]["reason"] == "new_baseline"
    assert up["resolution"]["baseline"] == pytest.approx(100 + size, abs=0.3)
    assert 6500 <= down["row"] < 6520
    assert down["size"] < 0


def test_without_adapt_the_incident_stays_open(random):
    ((target, _, ended),) = story(
        alarms_of(random.normal(np.repeat([0, 2], [1000, 5000])), adapt=False)
    )
    assert (target, ended) == ("up", None)


def test_wider_noise_and_doubled_traffic_settle_too(random):
    noisy = alarms_of(random.normal(0, np.repeat([1, 3], [2000, 4000])), **STRICT)
    doubled = alarms_of(
        daily(random, 6000) * np.repeat([1, 2], 3000), 1.7e9 + 300 * np.arange(6000), **STRICT
    )
    assert [ended for _, _, ended in story(noisy + doubled)] == ["new_baseline"] * 2


def test_one_burst_does_not_hide_the_next(random):
    values = random.normal(np.repeat([0, 4, 0, 4, 0], [1500, 40, 300, 40, 300]))
    assert [(row // 100, ended) for _, row, ended in story(alarms_of(values))] == [
        (15, "recovered"),
        (18, "recovered"),
    ]


def test_bursts_that_become_a_habit_stop_alarming(random):
    index = np.arange(12_000)
    starts = np.cumsum(random.integers(150, 350, 60)) + 1000
    bursts = 4.0 * ((index[:, None] >= starts) & (index[:, None] < starts + 15)).any(axis=1)
    rows = [alarm["row"] for alarm in alarms_of(random.normal(bursts))]
    assert rows[0] < starts[0] + 15
    assert len(rows) < 10 < np.sum(starts < 12_000) / 4


def test_one_wild_point_is_a_spike_and_the_baseline_stays(random):
    values = random.normal(size=3000)
    values[1500] = 20
    done = replay("s", Batch(values), self_calibrating({}), NOW, lambda _: None)
    assert story(done.alarms) == [("spike", 1500, "recovered")]
    assert done.calibration.report.conditioning.location == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize(
    "rare",
    [lambda r, n: np.ones(n), lambda r, n: r.integers(1, 6, n), lambda r, n: r.exponential(10, n)],
)
def test_a_stream_of_mostly_zeros(rare, random):
    values = (random.random(5000) < 0.05) * rare(random, 5000)
    values[4800:] = rare(random, 200)
    rows = np.array([row for _, row, _ in story(alarms_of(values))])
    (found,) = rows[rows >= 4800]
    assert found < 4830
    assert np.sum(rows < 4800) <= stats.poisson.ppf(0.99, 4200 / 10_000)


@pytest.mark.parametrize("stream", ["normal", "AR(0.95)"])
def test_streams_that_never_change_alarm_as_seldom_as_promised(stream):
    # The promise allows 4.6 alarms here; 13 would come once in a thousand times.
    assert dependence.self_calibrated(stream, 4, 12_000) > 4 * 11_400 / 13


def test_replay_does_not_look_ahead(random):
    values = random.normal(np.repeat([0, 3, 0, -2, 0], [900, 50, 700, 600, 500]))
    whole = [(a["row"], a["statistic"], a["threshold"]) for a in alarms_of(values)]
    assert len(whole) >= 3
    for count, (row, _, _) in enumerate(whole, 1):
        assert [
            (a["row"], a["statistic"], a["threshold"])
            for a in alarms_of(values[: row + 1], warmup=600)
        ] == whole[:count]


def test_a_live_stream_whose_fits_are_prompt_is_the_same_as_replay(random):
    values, chosen = (
        random.normal(np.repeat([0, 3, 0, -2], [700, 50, 300, 500])),
        self_calibrating({}),
    )
    stream, history, events = manage.start("s", "0", {}, chosen, NOW), b"", []
    model = Model()
    for value in values:
        steps = [watch.observe(stream, Batch(np.array([value])), NOW)]
        stream, history = steps[0].stream, history + steps[0].history
        if stream.needs_fit:
            past = History.of(history, stream)
            steps.append(
                refit.install(
                    stream, refit.plan(stream.profile, chosen, past, model, NOW), past, NOW
                )
            )
            fit = steps[1]
            stream, history = fit.stream, (history + fit.history)[fit.forget * RECORD_SIZE :]
            model = Model(fit.calibration, fit.memory, fit.excerpts)
        events += [
            event.alarm for step in steps for event in step.events if event.type == "alarm.raised"
        ]
    assert (
        [(a["index"], a["statistic"]) for a in events]
        == [(a["index"], a["statistic"]) for a in alarms_of(values)]
        != []
    )


def test_a_gap_is_a_silence_alarm_in_replay(random):
    times = 60.0 * np.delete(np.arange(1000), slice(800, 830))
    (alarm,) = alarms_of(random.normal(size=970), times, silence="10m")
    assert (alarm["target"], alarm["timestamp"]) == ("silence", "1970-01-01T13:29:00Z")
    assert alarm["resolution"]["row"] == 800


def test_a_counter_is_watched_as_a_rate_across_a_reset(random):
    totals = np.cumsum(random.poisson(np.repeat([150, 300], [1500, 100])))
    totals[1000:] -= totals[1000] - 3
    ((_, row, _),) = story(alarms := alarms_of(totals, 15.0 * np.arange(1600), counter=True))
    assert 1500 <= row < 1505
    assert alarms[0]["baseline"] == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("start", [None, 0, 1.7e9])
def test_a_counter_loses_no_reading_to_a_reset_and_a_recalibration(start, linear, random):
    def readings(*numbers):
        times = np.empty(0) if start is None else start + np.array(numbers, float)
        return Batch(7.0 * np.array(numbers), times)

    chosen = self_calibrating({"counter": True, **linear})
    new = manage.calibrate(Batch(np.cumsum(random.poisson(7, 200)) * 1.0), None, chosen)
    stream = watch.observe(manage.start("s", "0", {}, chosen, NOW), readings(0, 1, 2), NOW).stream
    stream = manage.recalibrate(manage.reset(stream, NOW + 1).stream, new, NOW + 2).stream
    step = watch.observe(stream, readings(3), NOW + 3)
    assert (step.answer.accepted, step.stream.tally.last_value) == (1, 7)


@pytest.mark.parametrize(
    ("fields", "times", "setting"),
    [
        ({"false_alarm": {"every": "30d"}}, (), "false_alarm"),
        ({"false_alarm": {"every": "1s"}, "adapt": False}, 60 * np.arange(900), "false_alarm"),
        ({"season": "1d", "history": 200}, 60 * np.arange(900), "season"),
        ({"season": "1d", "targets": [{"shift": 1}]}, 60 * np.arange(900), "season"),
    ],
)
def test_a_setting_that_cannot_be_met_leaves_the_stream_watched_and_says_so(
    fields, times, setting, random
):
    found = replayed(random.normal(np.repeat([0, 50], [880, 20])), times, **fields)
    assert 880 <= found.alarms[-1]["row"] < 890
    assert f"without its setting {setting}" in found.detector.stream.profile.trouble


@pytest.fixture(params=[{}, {"targets": [{"shift": 1}]}])
def flapping(request, random):
    """A stream that is in a new incident whenever a fit is planned or installed, after one fit."""
    live = Live(**request.param)
    live.send(random.normal(size=600))
    live.install(live.plan())
    for step in ("send", "send", "plan", "send", "install"):
        if step == "send":
            live.send(random.normal(np.repeat([0, 30], [90, 5])))
        elif step == "plan":
            assert live.stream.needs_fit
            plan = live.plan()
        else:
            live.install(plan)
    return live


def test_a_stream_that_keeps_raising_and_resolving_is_refitted(flapping):
    assert flapping.stream.profile.version == 2


def test_an_incident_outlives_a_refit_and_then_ends(flapping, random):
    was_open = flapping.stream.profile.incident["id"]
    flapping.send(random.normal(size=100))
    last = flapping.events[-1]
    assert (last.type, last.alarm["id"]) == ("alarm.resolved", was_open)


def test_a_backlogs_alarms_come_in_portions_and_once_even_if_planned_again(random, linear):
    live = Live(adapt=False, after_alarm="restart", **linear)
    live.send(random.normal(np.repeat([0, 50], [600, 9000])))
    assert live.keep(refit.announce(live.stream, live.plan()))
    plan = live.plan()
    while live.keep(refit.announce(live.stream, plan)):
        pass
    before = len(live.events)
    live.install(plan)
    assert [event.number for event in live.events] == list(range(live.stream.profile.alarms.count))
    assert 0 < len(live.events) - before <= MOST_EVENTS < before


def test_a_flood_of_alarms_is_cut_short_under_maintenance_too(random, linear):
    live = Live(adapt=False, after_alarm="restart", **linear)
    live.calibrate(random.normal(size=500))
    flood = Batch(np.full(3000, 50.0), np.arange(3000.0))
    step = watch.observe(live.stream, flood, NOW, np.array([[0.0, 10.0]]))
    assert 0 < len(step.events) <= MOST_EVENTS
    assert (step.events[0].alarm["index"] >= 10, step.answer.cut) == (True, step.answer.accepted)


def test_a_first_fit_that_crashes_leaves_the_stream_unwatched_and_not_due():
    live = Live()
    live.send(np.ones(600))
    live.install(refit.failed_plan(live.stream.profile, live.settings, 600, "It failed."))
    assert (live.stream.profile.status, live.stream.needs_fit) == ("unwatched", False)
