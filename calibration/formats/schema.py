"""The keys of stored JSON, apart from the classes that hold their values.

A key never changes within a format. To rename an attribute, change its side of a table here. A key that
no attribute claims is an error, so a rename that is forgotten here cannot reset a field.
"""

from typing import Any

from pydantic import ConfigDict

# A calibration's detector has its attributes' names as keys, but for these.
_DETECTOR_KEYS = {"radius": "reach", "time_constant": "patience"}
DETECTOR = ConfigDict(
    alias_generator=lambda name: _DETECTOR_KEYS.get(name, name),
    serialize_by_alias=True,
    extra="forbid",
)

# A profile is stored flat. These are the keys of each of its parts, and of the profile itself.
_PROFILE_PARTS = {
    "": "name epoch labels imported members ratios source edits edited "
    "pool unit remote absent_since version problems",
    "options": "adapt in_order counter peers incidents silence expire capacity critical bounds",
    "fit": "since rule targets thresholds offset arl0 ordinary interval "
    "standing learnt not_yet_seen rate tracked",
    "refits": "due owed warm_at learnt_to uptake wait settle",
    "alarms": "alarms announced counted counted_from last_alarm_at incident silent outside last_outside",
    "marks": "seeded_to episodes baselines verdicts",
    "coverage": "usual watched expected",
}
_PROFILE_NAMES = {
    "owed": "overdue",
    "alarms": "count",
    "last_alarm_at": "last_at",
}
_PLACES = {
    key: (part, _PROFILE_NAMES.get(key, key))
    for part, keys in _PROFILE_PARTS.items()
    for key in keys.split()
}
_KEYS = {place: key for key, place in _PLACES.items()}


def flat_profile(nested: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if name in _PROFILE_PARTS:
            flat |= {_KEYS[name, inner]: each for inner, each in value.items()}
        else:
            flat[_KEYS["", name]] = value
    return flat


def nested_profile(flat: dict[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        part, name = _PLACES[key]
        (nested.setdefault(part, {}) if part else nested)[name] = value
    return nested
