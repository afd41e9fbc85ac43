"""What changes only with a stream's calibration or its alarms. Indices count observations."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, get_args

from pydantic import ConfigDict, TypeAdapter

from calibration.formats import schema, upgrade
from calibration.formats.standing import Standing
from calibration.online.state.batches import is_group
from calibration.online.state.problems import OF_A_FIT, Code, Problem
from calibration.online.state.settings import Bounds, Critical

Status = Literal["alarm", "silent", "learning", "ok", "unwatched", "gone"]
Source = Literal["default", "file", "query", "calibration"]
Json = dict[str, Any]


class Part(NamedTuple):
    """A member's part in an incident, or the stream's own: its furthest distances above and below the
    baseline, and its mean one."""

    column: int
    above: float
    below: float
    mean: float


@dataclass(frozen=True, slots=True)
class Verdict:
    """What a user said of alarm `number`, whose incident ran over these indices and times."""

    __pydantic_config__ = ConfigDict(allow_inf_nan=False, extra="forbid")

    number: int
    true: bool
    span: tuple[int, int]
    times: tuple[float, float]
    parts: tuple[Part, ...] = ()
    area: float = 0.0  # the sum of the distances
    wait: float = 0.0  # of a repeat or a pause
    share: float = 0.0  # for peers and ratios: the distance, as a share of the reference


@dataclass(frozen=True, slots=True)
class Options:
    """What ingest needs of the settings, so that it need not load them."""

    adapt: bool = False
    in_order: bool = True
    counter: bool = False
    peers: bool = False
    incidents: bool = True
    silence: float | None = None
    expire: float | None = None
    capacity: int = 0
    critical: Critical | None = None
    bounds: Bounds | None = None


@dataclass(frozen=True, slots=True)
class InForce:
    """What a status needs of the calibration that has been in force `since` that index."""

    since: int = 0
    rule: str = "cusum"
    targets: tuple[str, ...] = ()
    thresholds: tuple[float, ...] = ()
    offset: float = 0.0
    arl0: float = 0.0
    ordinary: float | None = None  # how far ordinary values lie from the baseline
    interval: float | None = None
    standing: Standing | None = None
    learnt: tuple[str, ...] = ()
    not_yet_seen: tuple[str, ...] = ()
    rate: bool = False  # its values were found to be a running total
    tracked: bool = False  # it keeps each observation only until a fit has learnt it


@dataclass(frozen=True, slots=True)
class Refits:
    """When the next fit is due. Only `schedule.py` changes this."""

    due: int | None = None
    overdue: bool = False  # it is to be made at once, whatever `due` says
    warm_at: float | None = (
        None  # the timestamp that ends a warm-up early; 0 until a first one comes
    )
    learnt_to: int = 0
    uptake: int | None = None  # by when a group's new members have enough values for a fit
    wait: int = 0  # observations from one routine fit to the next; at first, the fewest for one
    settle: int = 0  # observations after which an incident's level is the new baseline


@dataclass(frozen=True, slots=True)
class Coverage:
    """Of a group's members: how many usually have a value, how many it watches, and how many it should."""

    usual: int = 0
    watched: int = 0
    expected: int = 0


@dataclass(frozen=True, slots=True)
class Alarms:
    """The alarms so far, and those that are open."""

    count: int = 0
    announced: int = 0  # of those, the ones from a backlog whose fit is not yet in force
    counted: int = 0  # the alarms on values since `counted_from`, which give the observed rate
    counted_from: int = 0
    last_at: float | None = None
    incident: Json | None = None
    silent: Json | None = None
    outside: Json | None = None  # its bounds
    last_outside: int = 0


@dataclass(frozen=True, slots=True)
class Marks:
    """The stretches of its history that a fit must treat apart.

    `episodes` are the incidents (start, stop) that have ended, but for new baselines. Those are
    (index, a, b): a value before that index is refitted as a + b value, or not at all where b is 0.
    """

    seeded_to: int = 0  # what lies before is a calibration's sample, not the stream's own
    episodes: tuple[tuple[int, int], ...] = ()
    baselines: tuple[tuple[int, float, float], ...] = ()
    verdicts: tuple[Verdict, ...] = ()


@dataclass(frozen=True, slots=True)
class Profile:
    """Who a stream is, whether it is heard, and the parts above."""

    __pydantic_config__ = ConfigDict(extra="forbid")

    name: str
    epoch: str  # tells this stream from an earlier one of the same name
    labels: dict[str, str] = field(default_factory=dict)
    imported: tuple[str, ...] = ()  # the epochs of alarms that came with an import
    members: tuple[str, ...] = ()  # a group's, by column; a free place is empty
    ratios: bool = False  # its observations come with denominators
    pool: str = ""  # the pattern whose streams share one level
    source: Source = "default"  # of its settings
    edits: int = 0  # counts the changes of its settings, so that a fit under older ones is dropped
    edited: tuple[str, ...] = ()  # the settings that a user has put over those of its source
    unit: str = ""  # the first that a file gave it
    remote: bool = False  # remote write made it, and no user has calibrated it
    absent_since: float | None = None
    version: int = 0  # of its calibration; 0 while it is still learning
    problems: tuple[Problem, ...] = ()  # one of each code at most, the gravest first
    options: Options = Options()
    fit: InForce = InForce()
    refits: Refits = Refits()
    alarms: Alarms = Alarms()
    marks: Marks = Marks()
    coverage: Coverage = Coverage()

    def with_alarms(self, **changes: Any) -> Self:
        return replace(self, alarms=replace(self.alarms, **changes))

    def with_marks(self, **changes: Any) -> Self:
        return replace(self, marks=replace(self.marks, **changes))

    def has(self, code: Code) -> bool:
        return any(problem.code == code for problem in self.problems)

    def with_problem(self, code: Code, message: str | None) -> Self:
        """With this in place of any problem of that code. None takes it away."""
        found = [problem for problem in self.problems if problem.code != code]
        found += [Problem(code, message)] if message else []
        problems = tuple(sorted(found, key=lambda problem: get_args(Code).index(problem.code)))
        return self if problems == self.problems else replace(self, problems=problems)

    def after_fit(self, problem: Problem | None) -> Self:
        """With a fit's problem, if it has one, in place of the last fit's."""
        kept = replace(self, problems=tuple(p for p in self.problems if p.code not in OF_A_FIT))
        return kept.with_problem(problem.code, problem.message) if problem else kept

    @property
    def incident(self) -> Json | None:
        return self.alarms.incident

    @property
    def open_alarms(self) -> list[Json]:
        """The gravest first."""
        found = filter(None, (self.alarms.silent, self.alarms.outside, self.incident))
        return sorted(found, key=lambda alarm: alarm.get("severity") != "critical")

    @property
    def epochs(self) -> tuple[str, ...]:
        return self.epoch, *self.imported

    @property
    def scraped(self) -> bool:
        """Whether remote write feeds it, even if a user has calibrated it since.

        A query's streams have labels too, but not a metric's name."""
        return "__name__" in self.labels

    @property
    def is_group(self) -> bool:
        return is_group(self.name)

    @property
    def has_rows(self) -> bool:
        """Whether each record of its history comes with a row."""
        return self.ratios or self.is_group

    @property
    def compares(self) -> bool:
        return self.ratios or self.options.peers

    @property
    def status(self) -> Status:
        if self.alarms.silent:
            return "silent"
        if self.alarms.outside or (self.incident and not self.incident.get("held")):
            return "alarm"
        if self.absent_since is not None:
            return "gone"
        if self.problems and self._blind:
            return "unwatched"
        return "ok" if self.version else "learning"

    @property
    def _blind(self) -> bool:
        if not self.version:
            return self.has("skipping") or self.has("fit_failed")
        if self.is_group:
            return self.has("skipping") or (
                not self.coverage.watched and self.has("partly_watched")
            )
        return self.has("skipping") or self.has("out_of_range")

    @property
    def trouble(self) -> str | None:
        """The gravest reason why the stream is not watched as it was asked to be."""
        return self.problems[0].message if self.problems and self.absent_since is None else None

    def stored(self, defaults: bool = False) -> Json:
        """As JSON under its stored keys, with or without the `defaults`."""
        return schema.flat_profile(
            _PROFILE.dump_python(self, mode="json", exclude_defaults=not defaults)
        )

    @staticmethod
    def of(stored: Json) -> "Profile":
        return _PROFILE.validate_python(schema.nested_profile(stored))

    @staticmethod
    def upgraded(stored: Json, version: int) -> "Profile":
        return Profile.of(upgrade.profile(stored, version))


_PROFILE = TypeAdapter(Profile)
