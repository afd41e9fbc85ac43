"""A live stream or group takes up a past."""

import json
from dataclasses import replace

import numpy as np
import pytest

from calibration import CalibrationError
from calibration.online import backfilling as backfill
from calibration.online.state.batches import Batch, Frame
from calibration.online.state.stream import Stream
from service.api.exports import restore
from tests.rig.live import NOW, Live

TIMES = 1.7e9 + 60.0 * np.arange(3000)


def adopt(live, past):
    stream = live.stream
    saved = backfill.learn_past(stream.profile.name, {"job": "a"}, past, live.settings, NOW)
    taught = restore(json.dumps(saved).encode(), stream.profile.name)
    remote = Stream(replace(stream.profile, remote=True), stream.state, stream.program)
    live.keep(backfill.adopt(remote, live.history, taught, NOW))


def test_the_past_of_only_some_of_a_groups_members_is_refused(random):
    live, rows = Live(group=True), random.normal(size=(3000, 4))
    live.feed(rows[2200:], TIMES[2200:])
    with pytest.raises(CalibrationError, match="lacks 3 of the group's 4 members, such as m1"):
        adopt(live, Frame(("m0",), rows[:, :1], TIMES))


def test_a_verdict_outlasts_a_backfill(random):
    live, values = Live(), random.normal(size=3000)
    values[2900] += 20
    live.feed(values[2200:], TIMES[2200:])
    live.judge(live.alarms[-1], False)
    heights = live.model.detector.relevance.heights
    adopt(live, Batch(values[:2500], TIMES[:2500]))
    live.install(live.plan())
    assert live.model.detector.relevance.heights == heights != (0, 0)
    assert live.stream.profile.marks.verdicts[0].span[0] == live.stream.counts[0] - 100
