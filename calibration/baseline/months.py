"""Days of the month that are unlike the others, such as each 1st or each last day."""

import numpy as np
from scipy.ndimage import median_filter

from calibration.baseline.bins import Bins
from calibration.engine.cycle import MONTH_DAYS, Cycle, month_day
from calibration.terms import ranks
from calibration.terms.calendar import DAY
from calibration.terms.distribution import totals

# A day stands out if, in at least this many of the latest months and in most, it lay this many times
# as far from its fortnight's median as most days do.
_MONTHS, _LATEST, _FAR = 3, 7, 4.0


def cycle(rest: Bins) -> Cycle | None:
    """From bins with their trend and their other cycles taken out."""
    if rest.width > DAY or len(rest) * rest.width < (_MONTHS - 1) * 30 * DAY:
        return None
    known = np.isfinite(rest.mean)
    days, place = np.unique(rest.centres[known] // DAY, return_inverse=True)
    means = totals(place, rest.mean[known]) / np.bincount(place)
    lifts = means - median_filter(means, 15, mode="mirror")
    usual, offsets = ranks.quantile(np.abs(lifts), 0.68), np.zeros(MONTH_DAYS)
    spreads = np.ones(MONTH_DAYS)
    of_month = np.array([month_day(day) for day in days])
    for day in np.unique(of_month[np.abs(lifts) > _FAR * usual]):
        own = lifts[of_month == day][-_LATEST:]
        far = np.sum(own * np.sign(lift := ranks.median(own)) > _FAR * usual)
        if far >= max(
            _MONTHS, len(own) / 2
        ):  # a busy day is a noisy one, by more than a few can show
            offsets[day], spreads[day] = lift, np.clip(own.std() / (usual or np.inf), 2, 16)
    if not offsets.any():
        return None
    unit = float(np.abs(offsets).max()) / 1e4
    whole, wide = (
        tuple(np.rint(r).astype(int).tolist()) for r in (offsets / unit, 4 * np.log2(spreads))
    )
    return Cycle(DAY, 0.0, unit, (0,), (whole,), (wide,), (wide,), monthly=True)
