"""Each tuned constant of a stream's fit, halved and doubled. Usage: constants FOLDER NAB [EVERY]

FOLDER is as for `field`, asked for 10,000. NAB is as for `nab`, asked for 1,500. With EVERY, only one
series in so many is used. Constants that are compiled in, or that only groups use, are not varied.
"""

import sys
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks import field, nab
from benchmarks.running import in_parallel, table
from calibration.terms import tuning

VARIED = (
    "INCIDENT_SPACING INCIDENTS_PER_FALSE_ALARM TAIL_PEAKS DEPENDENT_PEAKS SINGLE_SHARE LASTING_SHARE"
    " WANDER_SHARE CLIP_RADIUS SAMPLE_SPAN LEAST_RUN STEP_MARGIN LEAST_RANGE HELD STEP_DRIFTS QUIET"
)


def figures(
    events: list[field.Series], windows: list[nab.Series], case: tuple[str, float]
) -> tuple[float, ...]:
    name, factor = case
    usual = getattr(tuning, name)
    with mock.patch.object(tuning, name, type(usual)(usual * factor)):
        found = field.score(events, [field.tocsin(each, 10_000) for each in events])
        points, _ = nab.score(windows, [nab.tocsin(each, 1500) for each in windows])
    return found.f1, found.rows_per_outside_alarm, points


def main(folder: str, checkout: str, every: str = "1") -> None:
    events = field.load(Path(folder))[:: int(every)]
    windows = nab.load(Path(checkout))[:: int(every)]
    cases = [("QUIET", 1.0)] + [(name, factor) for name in VARIED.split() for factor in (0.5, 2.0)]
    usual, *others = in_parallel(partial(figures, events, windows), cases)
    rows: list[tuple[object, ...]] = [("as chosen", "", *usual)]
    rows += [(*case, *found) for case, found in zip(cases[1:], others, strict=True)]
    header = ("constant", "factor", "F1", "rows per outside alarm", "NAB")
    table(f"{len(events)} and {len(windows)} series", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (3, 4) else sys.exit(__doc__)
