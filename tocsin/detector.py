"""The detector that Python programs use."""

import json
import time
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from calibration import CalibrationError, online
from calibration.online import EARLIEST, LATEST, NO_TIMES, Batch, Frame, Json, Status
from tocsin import drawing, inputs

# It begins each alarm's id, so that the same values give the same alarms.
_EPOCH = "python"


class Fields(dict[str, Any]):
    """One of the API's objects. Its fields are both keys and attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"There is no field {name!r}, only {', '.join(self)}.") from None


class Detector:
    """Watches one stream, or one group, and calibrates itself as the values come.

    It takes any calibration field of the API, such as `false_alarm={"every": "30d"}`, and a `name` for
    its alarms' summaries. Its alarms are those of `tocsin replay`, however the values are cut into
    batches, and whether or not it is saved and restored between them. Bad input raises
    `CalibrationError` and changes nothing.

    >>> import numpy as np
    >>> values = np.random.default_rng(0).normal(np.repeat([100, 130], [1000, 20]))
    >>> detector = Detector(false_alarm={"arl0": 100_000})
    >>> [alarm.index for value in values for alarm in detector.update(value)]
    [1000]
    >>> detector.status, round(detector.expected)
    ('alarm', 100)
    """

    def __init__(self, *, name: str = "stream", **fields: Any) -> None:
        settings = online.self_calibrating(fields)
        self._online = online.Detector.start(
            online.checked_name(name), _EPOCH, settings, time.time()
        )

    def update(self, value: Any, timestamp: Any = None, *, out_of: Any = None) -> list[Fields]:
        """Take one value, and return the alarms that it raises. A dict of values is a group's row.

        A timestamp is a datetime, Unix time or text. None and NaN are gaps. They are skipped and
        counted, as is a value whose timestamp is not later than the last. With `out_of`, the value is a
        count and that its denominator.

        >>> import numpy as np
        >>> rows = np.random.default_rng(0).normal(size=(900, 2))
        >>> rows[-1, 1] += 50
        >>> pump = Detector(false_alarm={"arl0": 100_000})
        >>> alarms = [a for x, y in rows for a in pump.update({"flow": x, "heat": y})]
        >>> alarms[-1].index, alarms[-1].members[0].stream
        (899, 'heat')
        """
        plain_time = isinstance(timestamp, float | int) and EARLIEST < timestamp < LATEST
        plain = isinstance(value, float) and value == value and out_of is None
        if plain and (plain_time or timestamp is None):
            times = np.array([timestamp], float) if plain_time else NO_TIMES
            return self._take(Batch(np.array([value]), times))
        if not isinstance(value, Mapping) and np.ndim(value):
            raise CalibrationError("update takes one number, or a dict. Give many to update_many.")
        stamps, totals = (None if each is None else [each] for each in (timestamp, out_of))
        return self.update_many([value], stamps, out_of=totals)

    def update_many(
        self, values: Any, timestamps: Any = None, *, out_of: Any = None
    ) -> list[Fields]:
        """As `update`, for many values. A Series or DataFrame brings its DatetimeIndex.

        A DataFrame, a dict of lists or a list of dicts holds a group's rows.
        """
        sent = inputs.batch(values, timestamps, out_of)
        return self._take(sent) if len(sent.values) else []

    def _take(self, sent: Batch | Frame) -> list[Fields]:
        detector, now = self._online, time.time()
        profile = detector.stream.profile
        if isinstance(sent, Frame) != profile.is_group:
            if profile.is_group or detector.stream.counts[0]:
                takes = "a dict of its members' values" if profile.is_group else "plain numbers"
                raise CalibrationError(f"This detector began with {takes}, and takes only that.")
            settings = online.for_group(detector.settings)
            detector = online.Detector.start(online.group_key(profile.name), _EPOCH, settings, now)
        events = detector.update(sent, now)
        self._online = detector
        if not events:
            return []
        return self._shown(event.alarm for event in events if event.type == "alarm.raised")

    def _shown(self, alarms: Iterable[Json]) -> list[Fields]:
        timed = self._online.is_timed
        shown = (online.without_clock(alarm, timed) for alarm in alarms)
        ordered = sorted(shown, key=lambda alarm: alarm["index"])
        return list(json.loads(json.dumps(ordered), object_hook=Fields))

    @property
    def status(self) -> Status:
        """learning, ok, alarm or unwatched."""
        return self._online.stream.profile.status

    @property
    def expected(self) -> float | None:
        """What the latest value was expected to be. None while learning, and for a group."""
        baseline: float | None = self._online.status()["baseline"]
        return baseline

    @property
    def alarms(self) -> list[Fields]:
        """The latest thousand alarms, each with its `resolution` once it has ended."""
        return self._shown(self._online.log.values())

    def describe(self) -> Fields:
        """The API's whole status: counts, the `band` of ordinary values, statistics, any `problem`."""
        return Fields(json.loads(json.dumps(self._online.status()), object_hook=Fields))

    def judge(self, alarm: Mapping[str, Any], verdict: bool | None) -> None:
        """Say that an alarm was true or false, as the API's verdicts do. None takes that back."""
        identity = alarm.get("id") if isinstance(alarm, Mapping) else None
        kept = [each for each in self._online.log.values() if each["id"] == identity]
        if not kept:
            raise CalibrationError("That is not one of this detector's latest alarms.")
        if verdict not in (True, False, None):
            raise CalibrationError(f"A verdict is True, False or None, not {verdict!r}.")
        self._online.judge(kept[0], None if verdict is None else bool(verdict), time.time())

    def to_json(self) -> str:
        """All of the detector, as the service exports a stream. The service can import it too."""
        return json.dumps(self._online.export(), separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """A detector that goes on exactly where the saved one stood."""
        try:
            saved = json.loads(text)
            name, members = online.checked_name(saved["stream"]), online.is_groups(saved["life"])
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise CalibrationError(f"This is not a saved detector: {error!r}.") from error
        restored, key = cls.__new__(cls), online.group_key(name) if members else name
        restored._online = online.Detector.restore(saved, key, _EPOCH, time.time())
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the versioned JSON, so that it too opens in later releases."""
        return type(self).from_json, (self.to_json(),)

    def __repr__(self) -> str:
        status = self._online.status()
        counted = {"observation": status["observations"], "alarm": status["alarm_count"]}
        counts = ", ".join(f"{n:,} {kind}{'s' * (n != 1)}" for kind, n in counted.items())
        return f"<Detector {status['stream']!r}: {status['status']}, {counts}>"

    def _repr_html_(self) -> str:
        return drawing.figure(repr(self)[1:-1], self._online.plot(drawing.POINTS), self.alarms)
