"""InfluxDB's line protocol: `measurement,tag=value field=1.5,other=2i 1700000000000000000`.

As in InfluxDB, a backslash escapes only a comma, a space or an equals sign, and otherwise stands for itself.
Every repetition in these patterns is possessive, so no line is read more than a few times.
"""

import re
from collections import Counter
from typing import NamedTuple

from service.errors import BadInputError
from service.intake import labelled, limits
from service.intake.labelled import Faults, Samples, Series, Written
from service.observations import LATEST, LONGEST_NAME

# Nanoseconds in a unit of each precision, under its names in versions 1 and 2.
_PRECISIONS = {"": 1, "n": 1, "ns": 1, "u": 10**3, "us": 10**3, "µ": 10**3, "ms": 10**6}
_PRECISIONS |= {"s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
_TRUTHS = dict.fromkeys(b"t T true True TRUE".split(), 1.0)
_TRUTHS |= dict.fromkeys(b"f F false False FALSE".split(), 0.0)

_NAME = rb"(?:[^\\ ,=\n]++|\\[ ,=]?+)++"
_NUMBER = rb"-?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_TRUTH = rb"true|True|TRUE|false|False|FALSE|[tTfF]"
_VALUE = rb'(?>-?+\d++i|\d++u|%s|%s|"(?:[^"\\]++|\\[\s\S])*+")' % (_NUMBER, _TRUTH)
_FIELD = re.compile(rb"(%s)=(%s),?+" % (_NAME, _VALUE))
# The measurement and tags, the first field's name and value, the other fields, and the time.
_LINE = re.compile(
    rb"[ \t]*+(?!#)((?:[^\\ \n]++|\\ ?+)++) ++(%s)=(%s)((?:,%s=%s)*+)"
    rb"(?: ++(-?+\d{1,19}+))?+[ \t\r]*+(?:\n|\Z)" % (_NAME, _VALUE, _NAME, _VALUE)
)
_COMMA, _EQUALS = re.compile(r"(?<!\\),"), re.compile(r"(?<!\\)=")
_ESCAPED, _ESCAPED_IN_MEASUREMENT = re.compile(r"\\([ ,=])"), re.compile(r"\\([ ,])")
# Text may hold line breaks, so a bad line with a quote can cost a reading of all that follows it. After
# so many, each line is read alone.
_MOST_OPEN_QUOTES = 16
_QUOTE = ord('"')
_SHAPE = "It should be like: measurement,tag=a field=1.5,other=2i 1700000000000000000."

# The measurement with its tags, and the field's name, still escaped.
Key = tuple[bytes, bytes]


class Lines(NamedTuple):
    written: Written
    texts: int  # fields that were passed over
    faults: Faults


def read(body: bytes, precision: str, now: float) -> Lines:
    if precision not in _PRECISIONS:
        raise BadInputError(f"precision {precision[:20]!r} is unknown. Use ns, us, ms, s, m or h.")
    limits.within(body.count(b"\n"), limits.INGEST_VALUES, "lines")
    limits.within(body.count(b"="), 4 * limits.INGEST_VALUES, "tags and fields")
    unit, samples, faults, untimed = _PRECISIONS[precision], Samples(), Faults(), Counter[Key]()
    at, size = 3 * body.startswith(b"\xef\xbb\xbf"), len(body)
    texts = names = open_quotes = counted = 0
    number = 1

    def refuse(start: int, cause: str) -> None:
        nonlocal number, counted
        number, counted = number + body.count(b"\n", counted, start), start
        shown = body[start : start + 60].partition(b"\n")[0].decode(errors="replace")
        faults.add(f"unable to parse line {number} ({shown!r})", cause)

    while at < size:
        end = size if open_quotes < _MOST_OPEN_QUOTES else body.find(b"\n", at) + 1 or size
        if not (line := _LINE.match(body, at, end)):
            end = body.find(b"\n", at) + 1 or size
            if (text := body[at:end].strip()) and not text.startswith(b"#"):
                open_quotes += b'="' in text
                refuse(at, _SHAPE)
            at = end
            continue
        start, at = line.span()
        head, name, value, others, stamp = line.groups()
        time = int(stamp) * unit / 1_000_000_000 if stamp else now
        if abs(time) > LATEST:
            refuse(start, "Its time is out of range. Check the precision.")
            continue
        if len(head) > 2 * LONGEST_NAME:
            refuse(start, f"Its measurement and tags have over {LONGEST_NAME} characters.")
            continue
        fields = [(name, value)]
        if others:
            fields += _FIELD.findall(others, 1)
            names += len(head) * len(fields)
            limits.within(len(samples) + len(fields), limits.INGEST_VALUES, "values")
        for name, value in fields:
            if value[0] == _QUOTE:
                texts += 1
                continue
            key = head, name
            if not stamp:
                time = labelled.arrival(now, untimed[key])
                untimed[key] += 1
            given = _TRUTHS[value] if value in _TRUTHS else float(value.rstrip(b"iu"))
            samples.append((key, given, time))
    labelled.names_within_proportion(names, size)
    written = samples.written(PROTOCOL)
    limits.within(len(written.keys), limits.BULK_RECORDS, "series")
    return Lines(written, texts, faults)


def identify(key: Key) -> Series:
    try:
        head, field = key[0].decode(), key[1].decode()
    except UnicodeDecodeError as error:
        raise BadInputError(f"{key[0][:60]!r} has a name that is not UTF-8.") from error
    measurement, *tags = _COMMA.split(head)
    if len(tags) >= limits.LABELS:
        raise BadInputError(f"{head[:60]!r} has over {limits.LABELS - 1} tags.")
    pairs = [[_ESCAPED.sub(r"\1", part) for part in _EQUALS.split(tag, 1)] for tag in tags]
    labels = {pair[0]: pair[1] for pair in pairs if len(pair) == 2 and all(pair)}
    if not measurement or len(labels) < len(tags) or "__name__" in labels:
        raise BadInputError(
            f"{head[:60]!r} needs a measurement, and tags like host=a, each once and none named __name__."
        )
    name = _ESCAPED_IN_MEASUREMENT.sub(r"\1", measurement) + "_" + _ESCAPED.sub(r"\1", field)
    return labelled.named(labels | {"__name__": name})


PROTOCOL = labelled.Protocol(identify, labelled.EVENTS)
