"""Compiling ahead of need. numba keeps the code, so only the first run after an install waits."""

import numpy as np

from calibration.engine.comparison import Comparison
from calibration.engine.conditioning import Conditioning
from calibration.engine.detector import Detector, Lane
from calibration.engine.dictionaries import Dictionary
from calibration.formats.records import Tally
from calibration.online.fits import manage
from calibration.online.ingest import bulk, groups, watch
from calibration.online.state.batches import NO_TIMES, Batch, Frame, group_key
from calibration.online.state.history import History
from calibration.online.state.profile import Options, Profile
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Stream, packed


def warm_ingest() -> None:
    """Load all the compiled code that ingest runs."""
    lane = Lane("up", Dictionary("poly", 1), (1.0,), 0.0, 1.0, 1.0)
    program = Detector(Conditioning(), (lane,)).program
    stream = Stream(
        Profile("warm", "0", options=Options(capacity=9)), packed(Tally(), program.start()), program
    )
    watch.observe(stream, Batch(np.array([2.0])), 0.0)
    spans = np.zeros(1, np.intp), np.ones(1, np.intp)
    bulk.observe_bulk([stream], [bulk.terms_of(stream)], np.ones(1), np.ones(1), *spans, 0.0)
    group = manage.start(group_key("warm"), "0", {}, Settings(), 0.0)
    step = groups.observe_rows(group, Frame(("a",), np.ones((1, 1)), np.ones(1)), 0.0)
    assert step.stream is not None
    past = History.of(step.history, step.stream)
    watch.detect(stream.profile, program, program.start(), past, 0.0)
    peers = Conditioning(comparison=Comparison(True, False, np.inf, (1.0, 0.0)))
    Detector(peers, (lane,)).trace(NO_TIMES, NO_TIMES)


def warm_learning() -> None:
    """Load all the compiled code that a tracked stream's fit runs."""
    manage.calibrate(Batch(np.sin(np.arange(40.0) ** 2)), None, Settings(adapt=True))


def warm_fits() -> None:
    """Load all the compiled code that a calibration runs."""
    warm_learning()
    manage.calibrate_group(
        Frame(("a", "b"), np.sin(np.arange(80.0) ** 2).reshape(-1, 2)), None, Settings()
    )
    manage.calibrate_group(
        Frame(("a", "b"), np.sin(np.arange(80.0) ** 2).reshape(-1, 2)), None, Settings(peers=True)
    )
    sample = np.random.default_rng(0).normal(size=40)
    manage.calibrate(
        Batch(sample), None, Settings.model_validate({"dictionary": {"kind": "poly", "order": 2}})
    )
