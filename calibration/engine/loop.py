"""The compiled loop: condition each value, take its increments, and advance the rule.

The service, replay, the library and calibration itself all run this code, so they cannot disagree.
Nothing here depends on where a series is cut into batches.
"""

import numpy as np

from calibration.engine import comparing, members
from calibration.engine.channels import condition, local
from calibration.engine.compiling import compiled, viewed
from calibration.engine.events import Event, described, no_change
from calibration.engine.features import add_term
from calibration.engine.incidents import OPEN, SUPERSEDED, conclude, decide
from calibration.engine.layout import BIN, FIXED_ROWS, ROWS, Channel, parts
from calibration.engine.relevance import screen
from calibration.engine.rules import EMPTY_SUM, climb, sharp_run, since_onset
from calibration.engine.trackers import calm, tolerate, track
from calibration.formats.records import Buffer
from calibration.terms.distribution import Floats

# Values conditioned at once: as many as keep the work in the processor's cache.
_BLOCK, _TRACKED_BLOCK = 1024, 250


@compiled()
def advance(
    program: Buffer,
    state: Buffer,
    values: Floats,
    times: Floats,
    clock: Floats,
    extra: Floats,
    rowwise: bool | None,
) -> list[Event]:
    """Take finite values through a detector, changing `state` in place.

    `clock` gives the season's phase. `extra` is empty, or has a column for each value and two rows
    for each lane and one more: increments to add on the way in, then each statistic and the
    distance from the baseline on the way out.

    For a group, `values` holds whole rows end to end. It stops after the first row that has an event,
    so that its members can be seen as they were then. `rowwise` is True for it, and otherwise None:
    numba then leaves out the code of groups, which most first runs do not need.

    Lanes affect each other only at a crossing or in an incident. So each climbs through a stretch
    on its own, and the stretch ends at the first crossing.
    """
    header, lanes, terms, shifts, conditioning, now, statistics, trackers = parts(program, state)
    if bool(header.grouped) != (rowwise is not None):
        raise ValueError("Only a group, peers and a ratio are taken row by row.")
    events = [Event(0, 0, 0.0, 0, no_change()) for _ in range(0)]
    count, tracing, stride, tracked = len(lanes), len(extra) > 0, _BLOCK, header.tracked
    rows, block = (ROWS, _TRACKED_BLOCK) if tracked else (FIXED_ROWS, _BLOCK)
    grouped, width = header.grouped != 0, len(values) // max(len(times), 1)
    rows, block = (ROWS, 1) if grouped else (rows, block)
    dismissed = header.wait + header.heights[0] + header.heights[1]
    choosy = header.side != 0 or header.least + header.least_share + dismissed > 0
    work = np.empty((rows + 3 * count, min(len(values), block)))
    for channel in range(rows if grouped and len(values) else 0):  # a group fills only some
        work[channel, 0] = 0.0
    residual, deviations = work[Channel.RESIDUAL.value], work[Channel.DEVIATION.value]
    shown = work[Channel.SHOWN.value] if tracked else deviations
    Z, paths, walks = work[rows:], work[rows + count :], work[rows + 2 * count :]
    clock, start, before = local(shifts, clock), 0, trackers
    while start < len(times) and not (grouped and len(events)):
        size = 1 if tracked and now.lead >= 0 else min(block, len(times) - start)
        part, first, stop = values[start * width : (start + size) * width], 0, 0
        held = now.lead >= 0
        if rowwise is not None:
            if header.compared:
                comparing.compare(conditioning, trackers, part, clock[start], work, work[:0])
            else:
                members.pool(conditioning, trackers, part, clock[start], held, work, work[:0])
        elif tracked:
            before = trackers.copy() if size > 1 else trackers
            track(conditioning, trackers, part, clock[start:], held, work, np.intp(0))
        else:
            condition(header, viewed(conditioning, BIN), now, part, clock[start:], work)
        for j in range(count):
            Z[j, :size] = lanes[j].constant
            for t in range(first, first + lanes[j].terms):
                add_term(terms[t], work[lanes[j].channel, :size], Z[j])
            first += lanes[j].terms
            for i in range(size if tracing else 0):
                Z[j, i] += extra[j, start + i]
        while stop < size:
            i, stop = stop, min(stop + (stride if now.lead < 0 else 1), size)
            for j in range(count):
                stop = i + climb(
                    header, lanes[j], statistics[j], Z[j, i:stop], paths[j, i:], walks[j, i:]
                )
            crossing, later, index = False, times[start + i :], now.index + i
            if not tracked:
                sharp_run(now, residual[i:stop], deviations[i:], later, index)
            for j in range(count):
                statistics[j].statistic = paths[j, stop - 1]
                crossed = paths[j, stop - 1] >= lanes[j].threshold
                since_onset(statistics[j], walks[j, i:stop], crossed, deviations[i:], later, index)
                crossing |= crossed
            # A short stride after a crossing wastes little if another follows soon.
            stride = 8 if crossing else min(2 * stride, _BLOCK)
            i = stop - 1
            row, index, tolerated = start + i, now.index + i, False
            if crossing and choosy and not grouped:
                rest = EMPTY_SUM if header.summing else 0.0
                seen = work[:rows, i]
                crossing, tolerated = screen(header, lanes, statistics, seen, part[i], index, rest)
            quiet = not crossing and now.lead < 0
            if quiet and not (tracked and tolerated):
                continue
            # The trackers ran ahead, but must heed what is decided here.
            if tracked and stop < size:
                for byte in range(len(trackers)):
                    trackers[byte] = before[byte]
                size = stop
                track(conditioning, trackers, part[:size], clock[start:], held, work, np.intp(0))
            if quiet:
                tolerate(trackers)
                continue
            jump = away = residual[i]
            if rowwise is not None:
                if header.compared:
                    waited = index - now.opened > 2 * header.quiet
                    jump = away = comparing.further(conditioning, trackers, now, waited)
                else:
                    jump = away = members.strength(
                        conditioning, trackers, lanes, terms, now, statistics, index
                    )
            elif tracked:
                jump, away = work[Channel.SHARP.value, i], work[Channel.USUAL.value, i]
            z = Z[max(now.lead, 0), i]
            outcome, raising = decide(header, lanes, now, statistics, index, z, jump, away)
            if outcome != OPEN:
                events.append(Event(row, outcome, now.rarity, now.lasting, no_change()))
            named, change = 0, no_change()
            if raising >= 0:
                seen, found = work[:rows, i], statistics[raising]
                named, change = described(header, lanes, now, found, raising, seen, index)
            conclude(header, lanes, now, statistics, index, outcome, raising, jump)
            if raising >= 0:
                events.append(Event(row, named, now.rarity, now.lasting, change))
            if rowwise is not None:
                if not header.compared and (now.lead < 0 or outcome == SUPERSEDED):
                    members.calm(conditioning, trackers)
            elif tracked and now.lead < 0:
                calm(trackers, not header.incidents)
        if tracing:
            for j in range(count):
                for i in range(size):
                    extra[count + j, start + i] = paths[j, i] + header.offset
            for i in range(size):
                extra[2 * count, start + i] = shown[i]
        now.index, start = now.index + size, start + size
    return events
