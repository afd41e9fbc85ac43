"""The self-calibrating detector. The service and `tocsin` use only these names, and none is public.

`Detector` is the whole. The functions are its steps, for a caller that stores the parts itself.
"""

from calibration.engine.program import Program
from calibration.online.backfilling import adopt, known_since, learn_past
from calibration.online.detector import Detector
from calibration.online.fits.editing import edited, unchangeable
from calibration.online.fits.learning import Model
from calibration.online.fits.manage import (
    Calibrated,
    calibrate,
    calibrate_group,
    delete,
    gone,
    recalibrate,
    reset,
    silenced,
    start,
)
from calibration.online.fits.refit import Plan, announce, failed_plan, install
from calibration.online.fits.verdicts import with_verdict
from calibration.online.ingest.bulk import observe_bulk, terms_of
from calibration.online.ingest.groups import observe_rows, seated, take_rows
from calibration.online.ingest.kernel import MOST_EVENTS
from calibration.online.ingest.watch import Intake, is_full, observe, summed
from calibration.online.replaying import (
    Replayed,
    from_first_value,
    replay,
    without_clock,
)
from calibration.online.state.alarms import as_time, ended, number, rfc3339
from calibration.online.state.batches import (
    COUNTERS,
    EARLIEST,
    LATEST,
    LONGEST_NAME,
    MOST_MEMBERS,
    NO_TIMES,
    Batch,
    Frame,
    checked_name,
    group_key,
    is_group,
    named_as_counter,
    title,
)
from calibration.online.state.history import History
from calibration.online.state.pending import NOTHING_PENDING, Pending
from calibration.online.state.problems import Problem
from calibration.online.state.profile import Json, Profile, Source, Status
from calibration.online.state.settings import Settings, for_group, parse_settings, self_calibrating
from calibration.online.state.severity import escalation_due
from calibration.online.state.sharing import Bar, held_in_turn, is_brief, screened
from calibration.online.state.stream import Encoded, Event, Step, Stream, packed
from calibration.online.views.chart import MOST_POINTS
from calibration.online.views.shapes import AlarmShape
from calibration.online.views.surroundings import charted, merged
from calibration.online.views.transfer import Export, is_groups, restore
from calibration.online.views.view import allowed, observed_rate, skipped, status
from calibration.online.warming import warm_fits, warm_ingest, warm_learning
from calibration.result import program_of
from calibration.terms.sample import SMALLEST_SAMPLE

__all__ = [
    "COUNTERS",
    "EARLIEST",
    "LATEST",
    "LONGEST_NAME",
    "MOST_EVENTS",
    "MOST_MEMBERS",
    "MOST_POINTS",
    "NOTHING_PENDING",
    "NO_TIMES",
    "SMALLEST_SAMPLE",
    "AlarmShape",
    "Bar",
    "Batch",
    "Calibrated",
    "Detector",
    "Encoded",
    "Event",
    "Export",
    "Frame",
    "History",
    "Intake",
    "Json",
    "Model",
    "Pending",
    "Plan",
    "Problem",
    "Profile",
    "Program",
    "Replayed",
    "Settings",
    "Source",
    "Status",
    "Step",
    "Stream",
    "adopt",
    "allowed",
    "announce",
    "as_time",
    "calibrate",
    "calibrate_group",
    "charted",
    "checked_name",
    "delete",
    "edited",
    "ended",
    "escalation_due",
    "failed_plan",
    "for_group",
    "from_first_value",
    "gone",
    "group_key",
    "held_in_turn",
    "install",
    "is_brief",
    "is_full",
    "is_group",
    "is_groups",
    "known_since",
    "learn_past",
    "merged",
    "named_as_counter",
    "number",
    "observe",
    "observe_bulk",
    "observe_rows",
    "observed_rate",
    "packed",
    "parse_settings",
    "program_of",
    "recalibrate",
    "replay",
    "reset",
    "restore",
    "rfc3339",
    "screened",
    "seated",
    "self_calibrating",
    "silenced",
    "skipped",
    "start",
    "status",
    "summed",
    "take_rows",
    "terms_of",
    "title",
    "unchangeable",
    "warm_fits",
    "warm_ingest",
    "warm_learning",
    "with_verdict",
    "without_clock",
]
