"""What a self-calibrating stream makes of its ordinary life, and of what goes wrong in it."""

import re

import numpy as np
import pytest
from scipy import stats

from calibration.online.fits import manage, refit
from calibration.online.fits.learning import Model
from calibration.online.ingest import watch
from calibration.online.state.batches import Batch
from calibration.online.state.history import History
from calibration.online.state.settings import self_calibrating
from tests.rig import dependence, lives
from tests.rig.simulation import DAY, DEPENDENT, QUIET, STEP, daily, replayed

# For tests that count alarms exactly: a level at which a false one is unlikely.
STRICT = {"false_alarm": {"arl0": 100_000}}


def rows(values, times=(), **fields):
    return [alarm["row"] for alarm in replayed(values, times, **fields).alarms]


def clock(count):
    return 1.7e9 + STEP * np.arange(count)


@pytest.mark.parametrize("name", lives.LIVES)
def test_an_ordinary_life_is_quiet_and_its_fault_is_found(name, random):
    life = lives.LIVES[name](random)
    found = lives.judge(life)
    assert found.delay <= life.within
    assert found.false <= stats.poisson.ppf(0.99, found.allowed)


@pytest.mark.parametrize(("name", "target"), [("stuck_pressure", "stuck"), ("heap", "stall")])
def test_a_stream_that_stops_moving_has_an_alarm_of_its_own_kind(name, target, random):
    assert lives.judge(lives.LIVES[name](random)).target == target


def test_a_stuck_sensor_never_becomes_the_baseline(random):
    values = random.normal(size=5000)
    values[1500:4500] = values[1499]
    (alarm,) = replayed(values, false_alarm={"arl0": 1e6}).alarms
    assert 4500 <= alarm["resolution"]["row"] < 4540


def test_a_gauge_that_sits_still_may_tick(random):
    ticks = random.choice([-1, 1], 20_000) * (random.random(20_000) < 0.002)
    assert [row for row in rows(1e6 + 8.0 * ticks.cumsum()) if row > 4000] == []


@pytest.mark.parametrize("stream", QUIET)
def test_a_quiet_stream_stays_quiet(stream):
    # The promise allows 4.6 alarms here; 13 would come once in a thousand times.
    assert dependence.self_calibrated(stream, 4, 12_000) > 4 * 11_400 / 13


@pytest.mark.parametrize("earlier", [[(3000, 1e4)], [(1000 + 1500 * i, 15.0) for i in range(5)]])
def test_incidents_do_not_delay_the_next(earlier, random):
    calm = random.normal(size=9100)
    calm[9000:] += 3
    troubled = calm.copy()
    for start, size in earlier:
        troubled[start : start + 40] += size
    undisturbed, after = (next(r for r in rows(x) if r >= 9000) for x in (calm, troubled))
    assert after <= undisturbed + 2 < 9020


def test_a_young_stream_finds_a_modest_incident_a_second_time(random):
    means = np.repeat([0, 2.5, 0, 2.5], [1500, 40, 300, 40])
    found = [any(row >= 1840 for row in rows(random.normal(means), **STRICT)) for _ in range(30)]
    assert sum(found) >= stats.binom.ppf(0.001, 30, 0.9)


def test_a_further_change_in_an_open_incident_is_reported(random):
    first, second = replayed(
        random.normal(np.repeat([0, 20, 32], [2000, 150, 50])), **STRICT
    ).alarms
    assert (first["row"], first["resolution"]["reason"], second["row"]) == (
        2000,
        "superseded",
        2150,
    )


def test_the_end_of_an_incident_is_no_change(random):
    (alarm,) = replayed(random.normal(np.repeat([0, 20, 0], [2000, 300, 700])), **STRICT).alarms
    assert alarm["resolution"]["reason"] == "recovered"


def test_a_stricter_level_gives_fewer_alarms(random):
    values = random.standard_t(4, 40_000)
    loose, strict = (len(rows(values, false_alarm={"arl0": n})) for n in (500, 50_000))
    assert loose > 10 * max(strict, 1)


@pytest.fixture(scope="module")
def eventful():
    values = daily(np.random.default_rng(0), 4000)
    values[1500] += 12
    values[2500:2560] -= 4
    values[3200:] += 9
    return values, clock(4000)


@pytest.mark.parametrize(("factor", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e9), (-3, 5)])
def test_units_do_not_matter(eventful, factor, offset):
    values, times = eventful
    assert len(plain := rows(values, times)) >= 3
    assert rows(values * factor + offset, times) == plain


@pytest.mark.parametrize("size", [1, 7, 333])
def test_batches_do_not_matter(eventful, size):
    values, times = eventful
    program = replayed(values[:1400], times[:1400]).calibration.detector.program
    whole, cut = program.start(), program.start()
    expected = program.advance(whole, values[1400:], times[1400:], times[1400:])
    parts = [slice(start, start + size) for start in range(1400, 4000, size)]
    found = [event for p in parts for event in program.advance(cut, values[p], times[p], times[p])]
    assert found == expected != []
    assert cut.tobytes() == whole.tobytes()


def test_an_alarm_says_what_happened_against_what_and_over_how_long(random):
    values = random.normal(np.repeat([100, 102.5], [2000, 60]))
    (alarm,) = replayed(values, clock(2060), **STRICT).alarms
    pattern = r"s is (\S+) above its baseline of (\S+), "
    pattern += r"over [\d.]+ (?:minutes|hours?) \(\d+ observations\), "
    pattern += r"as rare as once in [\d.,]+ \w+(?: or more)? \(up\)"
    size, baseline = map(float, re.fullmatch(pattern, alarm["summary"]).groups())
    assert (size, baseline) == (pytest.approx(2.5, abs=1), pytest.approx(100, abs=0.3))


@pytest.mark.parametrize(
    ("days", "learnt", "unseen"),
    [
        (0.9, [], ["a whole day", "a whole week"]),
        (5, ["daily cycle"], ["a whole week"]),
        (9, ["daily cycle"], []),
    ],
)
def test_a_young_stream_says_what_it_knows(days, learnt, unseen, random):
    count = int(days * DAY)
    profile = replayed(daily(random, count), clock(count), warmup=200).detector.stream.profile
    assert (list(profile.fit.learnt), list(profile.fit.not_yet_seen)) == (learnt, unseen)


@pytest.mark.parametrize(("arl0", "standing"), [(1000, "estimated"), (100_000, "extrapolated")])
def test_the_promise_says_whether_the_history_reaches_it(arl0, standing, random):
    done = replayed(random.normal(size=3000), false_alarm={"arl0": arl0})
    assert done.calibration.report.false_alarm.standing == standing


@pytest.mark.parametrize(("counter", "learnt"), [(None, ("counter",)), (False, ("trend",))])
def test_a_running_total_is_found_unless_the_setting_says_otherwise(counter, learnt, random):
    done = replayed(random.poisson(50, 1500).cumsum(), clock(1500), counter=counter)
    assert done.detector.stream.profile.fit.learnt == learnt


@pytest.mark.parametrize("rule", ["sr", "shiryaev"])
def test_the_other_rules_find_a_shift_too(rule, random):
    (row,) = rows(random.normal(np.repeat([0, 1.5], [3000, 100])), rule=rule, **STRICT)
    assert 3000 <= row < 3040


@pytest.mark.parametrize("wild", [1e308, -1e308, 1e-300])
def test_extreme_values_leave_a_stream_able_to_learn(wild, random):
    values = random.normal(size=4000)
    values[[100, 900, 901, 2000]] = wild
    values[3900:] += 10
    done = replayed(values, clock(4000))
    assert done.detector.stream.profile.problems == ()
    assert 3900 <= done.alarms[-1]["row"] < 3915


def test_a_fit_that_comes_late_loses_nothing_that_it_has_not_learnt(random):
    settings, now = self_calibrating({}), 1.8e9
    first = watch.observe(
        manage.start("s", "0", {}, settings, now), Batch(random.normal(size=600)), now
    )
    history = History.of(first.history, first.stream)
    plan = refit.plan(first.stream.profile, settings, history, Model(), now)
    step = watch.observe(
        refit.install(first.stream, plan, history, now).stream, Batch(random.normal(size=5000)), now
    )
    assert (step.forget, step.stream.kept) == (0, 5000 + settings.capacity)


def story(values, **fields):
    alarms = replayed(values, **STRICT | fields).alarms
    return [
        (alarm["row"], alarm["resolution"] and alarm["resolution"]["reason"]) for alarm in alarms
    ]


def test_each_outage_of_a_constant_gauge_alarms():
    up = np.ones(8000)
    for start, stop in ((1500, 1530), (2500, 3200), (4500, 4530), (7000, 8000)):
        up[start:stop] = 0
    delays = np.subtract([row for row, _ in story(up)], [1500, 2500, 3200, 4500, 7000])
    # At this level a fall that has come twice is no longer rare by itself, and must last a few values.
    assert (delays[:3].tolist(), delays.min() >= 0, delays.max() < 8) == ([0, 0, 0], True, True)


def test_a_blip_on_a_constant_stream_ends_soon():
    (alarm,) = replayed(np.repeat([0.0, 500, 0], [1500, 10, 500])).alarms
    assert alarm["resolution"]["row"] < 1560


def test_a_stuck_sensor_that_resumes_at_another_level_is_watched_again(random):
    values = random.normal(np.repeat([100, 102, 105], [2100, 2000, 100]))
    values[2000:2100] = 100.3
    (_, ended), (row, _) = story(values)
    assert (ended, row // 20) == ("new_baseline", 4100 // 20)


def test_a_long_stuck_spell_leaves_the_baseline_as_it_was(random):
    values = random.normal(100, 1, 3500)
    values[2000:2600] = 100.3
    assert [ended for _, ended in story(values)] == ["recovered"]


def test_a_short_settle_is_waited_out_in_full(random):
    (alarm,) = replayed(random.normal(np.repeat([0, 20], [2000, 60])), settle=40, **STRICT).alarms
    assert (alarm["row"], alarm["resolution"]["row"]) == (2000, 2040)


def test_a_long_incident_does_not_raise_the_least_shift_that_is_watched_for(random):
    days = lives.every(300, 16)
    calm = lives.visits(random, days, np.inf, 1)
    halved = np.where((days > 14.5) & (days < 14.9), calm / 2, calm)
    before, after = (
        replayed(x, clock(len(x))).calibration.report.targets[0] for x in (calm, halved)
    )
    assert after.shift < 2 * before.shift


def bursty(random, count):
    """Noise with bursts of a few values, twenty times its size, about every hundred."""
    bursts = np.convolve(random.random(count) < 0.01, np.ones(4), "same")
    return random.normal(size=count) + bursts * random.exponential(20, count)


def test_a_lasting_shift_is_found_though_bursts_go_far_higher(random):
    delays = []
    for _ in range(10):
        values = bursty(random, 4000)
        values[3700:] += 8
        delays.append(min((row - 3700 for row in rows(values) if row >= 3700), default=np.inf))
    assert np.median(delays) < 20


def test_a_stream_that_rests_on_a_floor_between_bursts_has_not_fallen(random):
    streams = [np.maximum(bursty(random, 4000) - 4, 0) for _ in range(10)]
    falls = [a for values in streams for a in replayed(values).alarms if a["target"] == "down"]
    assert len(falls) <= stats.poisson.ppf(0.99, 10 * 4000 / 10_000 / 4)


@pytest.mark.parametrize("name", ["AR(0.95)", "wandering sensor", "random walk in noise"])
def test_a_strict_level_holds_while_a_dependent_stream_is_young(name, random):
    streams = [(DEPENDENT | QUIET)[name](random, 2000) for _ in range(60)]
    alarms = sum(len(rows(values, **STRICT)) for values in streams)
    assert alarms <= stats.poisson.ppf(0.999, 60 * 1400 / 100_000)


def test_a_young_stream_sees_an_outage_at_the_strictest_level(random):
    values = random.normal(np.repeat([100, 0], [700, 5]))
    assert rows(values, false_alarm={"arl0": 1e9}) == [700]


def test_a_cycle_that_has_doubled_is_not_lost_among_its_old_turns(random):
    for _ in range(20):
        values = daily(random, 4600) * np.repeat([1, 2], [3000, 1600])
        assert replayed(values, clock(4600)).calibration.detector.conditioning.tracking.cycles


def test_a_far_move_to_the_other_side_does_not_drag_the_baseline(random):
    streams = [random.normal(np.repeat([0, 30, 0], [1500, 80, 400])) for _ in range(40)]
    alarms = sum(len(rows(values, direction="down", **STRICT)) for values in streams)
    assert alarms <= stats.poisson.ppf(0.999, 40 * 1380 / 100_000)


def test_a_lasting_move_to_the_other_side_becomes_the_baseline(random):
    values = random.normal(np.repeat([0, 10, 5], [1500, 12_000, 100]))
    assert 13_500 <= rows(values, direction="down", **STRICT)[0] < 13_520


def test_a_step_that_became_the_baseline_leaves_the_least_shift_as_it_was(random):
    def least_shift(step):
        values = random.normal(np.repeat([0, step], [2000, 1000]))
        return replayed(values).calibration.report.targets[0].shift

    none, large = (np.median([least_shift(step) for _ in range(9)]) for step in (0, 5))
    assert large == pytest.approx(none, rel=0.2)
