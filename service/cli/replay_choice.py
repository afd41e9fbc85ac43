"""The settings with which `tocsin replay` takes each series: a service's patterns, under the flags."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from calibration import CalibrationError
from calibration.online import Settings, for_group
from service.config import Config
from service.errors import as_bad_input
from service.intake import remote_write
from service.intake.remote_write import Series
from service.observations import COUNTERS, group_key, is_group


@dataclass(frozen=True)
class Choice:
    """`settings` hold the fields that were `given` by --spec or a flag, over the defaults."""

    settings: Settings
    given: frozenset[str]
    config: Config | None = None

    def over(self, configured: Settings, key: str) -> Settings:
        given = {name: getattr(self.settings, name) for name in self.given}
        found = configured.model_copy(
            update=given | {"pool": ""} if "false_alarm" in given else given
        )
        with as_bad_input(CalibrationError):
            return for_group(found) if is_group(key) else found

    def of(self, key: str, labels: dict[str, str], raw: bool = False) -> Settings | None:
        """None for what the patterns ignore. A `raw` series may be a counter, by its name."""
        counter = raw and labels.get("__name__", "").endswith(COUNTERS)
        if self.config:
            configured = self.config.settings_for(key, labels, counter)
            return configured and self.over(configured, key)
        if counter and "counter" not in self.given:
            return self.settings.model_copy(update={"counter": True})
        return self.settings

    def routes(
        self, found: Iterable[Series], raw: bool
    ) -> tuple[dict[str, Settings], dict[str, list[str]]]:
        """As remote write would take these series: each stream's or group's settings, and the members."""
        settings, members = dict[str, Settings](), defaultdict[str, list[str]](list)
        for name, labels in found:
            pattern = self.config and self.config.group_for(name, labels)
            if pattern:
                key = group_key(remote_write.named({by: labels[by] for by in pattern.by}).name)
                settings[key] = self.over(pattern.settings[False], key)
                members[key].append(name)
            if (not pattern or pattern.members_alarm) and (own := self.of(name, labels, raw)):
                settings[name] = own
        return settings, members


def shares(settings: Mapping[str, Settings], sharing: int) -> dict[str, Settings]:
    """With each one's share of its pattern's level, or of one level that so many are `sharing`."""
    if sharing:
        return {key: own.shared_by(sharing) for key, own in settings.items()}
    counts = Counter(own.pool for own in settings.values())
    return {k: own.shared_by(counts[own.pool]) if own.pool else own for k, own in settings.items()}
