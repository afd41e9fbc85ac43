// Drawing one chart: values against the baseline, and under them each statistic against its threshold.

const TIME_STEPS = [1, 5, 15, 60, 300, 900, 3600, 10800, 21600, 43200, 86400, 172800, 604800];

function roundStep(span, ticks) {
  const power = 10 ** Math.floor(Math.log10(span / ticks));
  return power * [1, 2, 5, 10].find((factor) => span / (factor * power) <= ticks * 1.001);
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.max(Math.floor(high / step) - first + 1, 0), 50) || 0;
  return Array.from({ length }, (_, i) => (first + i) * step + 0);
}

function firstAtLeast(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function xTicks(low, high, timed, most) {
  if (!timed) {
    return multiples(low, high, Math.max(roundStep(high - low, most), 1)).map((x) => [x, count(x)]);
  }
  const step = TIME_STEPS.find((s) => (high - low) / s <= most) ?? 86400 * roundStep((high - low) / 86400, most);
  const clock = step < 60 ? { ...CLOCK_FIELDS, second: "2-digit" } : CLOCK_FIELDS;
  const day = step > 3e6 ? { month: "short", year: "numeric" } : DAY_FIELDS;
  return multiples(low, high, step).map((x) => [x, utc(x * 1000, x % 86400 ? clock : day)]);
}

// One shape for each unbroken stretch between two lines.
function area(rows, x, y, low, high, style) {
  const stretches = [[]];
  for (const row of low ? rows : []) low[row] === null ? stretches.at(-1).length && stretches.push([]) : stretches.at(-1).push(row);
  const edge = (some, series) => some.map((row) => `${x(row).toFixed(1)} ${y(series[row]).toFixed(1)}`);
  const shapes = stretches.filter((some) => some.length).map((some) => `M${[...edge(some, high), ...edge(some.toReversed(), low)].join("L")}Z`);
  return shapes.length > 0 && make(`path.${style}`, { d: shapes.join("") });
}

// No line is drawn across observations that were not kept, nor through points that stand for a stretch.
function trace(rows, x, y, series, style, { index, least }, coarse = false) {
  const gap = Math.max((index[rows.at(-1)] - index[rows[0]]) / 20, 200);
  let drawing = false;
  const steps = rows.map((row) => {
    const lifted = !drawing || (!coarse && index[row] - index[row - 1] > gap);
    drawing = series[row] !== null && (least[row] !== null) === coarse;
    return drawing ? `${lifted ? "M" : "L"}${x(row).toFixed(1)} ${y(series[row]).toFixed(1)}${lifted ? "h0" : ""}` : "";
  });
  return steps.some(Boolean) && make(`path.${style}`, { d: steps.join("") });
}

// Draws `lines` (value, baseline, band, ranges; perhaps `peers`, `statistics`, `limit` and `bounds`) into a box.
// The `scene` has what all of a page's charts share. Gives the function that moves its cursor.
function drawChart(box, lines, scene) {
  const { history, along, timed, from, to, alarms, chosen } = scene;
  const [first, last] = [Math.max(firstAtLeast(along, from) - 1, 0), Math.min(firstAtLeast(along, to), along.length - 1)];
  const rows = Array.from({ length: last - first + 1 }, (_, i) => first + i);
  const [lanes, peers] = [lines.statistics, lines.peers].map((each) => Object.entries(each ?? {}));
  const small = box.classList.contains("member") || lines.limit;
  const clamp = (v) => Math.max(-1e300, Math.min(v, 1e300));
  const drawn = [lines, ...peers.map(([, each]) => each)].flatMap((each) => [each.value, each.baseline, each.low, each.high, each.least, each.most]).filter(Boolean);
  let [low, high] = lines.limit ? [0, lines.limit] : [Infinity, -Infinity];
  for (const line of drawn) {
    for (const row of rows) if (line[row] !== null) [low, high] = [Math.min(low, clamp(line[row])), Math.max(high, clamp(line[row]))];
  }
  if (low > high) return (fill(box, hint("It has no values in this time.")), () => {});
  const reach = high - low || Math.abs(high) || 1;
  const bounds = Object.values(lines.bounds ?? {}).filter((v) => v !== null);
  // A bound is brought into view unless that would flatten the values.
  for (const bound of bounds.filter((v) => v > low - 4 * reach && v < high + 4 * reach)) [low, high] = [Math.min(low, bound), Math.max(high, bound)];
  const margin = (high - low) * 0.06 || Math.abs(high) * 0.1 || 1;
  [low, high] = [low - margin, high + margin];
  const step = roundStep(high - low, small ? 3 : 6);
  const said = (v, size) => (v === null ? "–" : lines.ratios ? percent(v, size) : beside(v, size));
  const yTicks = multiples(low, high, step).map((v) => [v, said(v, step)]);

  const width = box.clientWidth;
  const left = Math.max(52, ...yTicks.map(([, label]) => 12 + 6.5 * label.length));
  const [top, floor] = [20, small ? 130 : width < 520 ? 190 : 250];
  const [lower, bottom] = lanes.length ? [floor + 34, floor + 104] : [floor, floor];
  const place = (at) => left + ((width - left - 8) * (at - from)) / (to - from);
  const within = (at) => Math.min(Math.max(place(at), left), width - 8);
  const x = (row) => Math.min(Math.max(place(along[row]), -1e6), 1e6);
  const y = (v) => floor - ((floor - top) * (clamp(v) - low)) / (high - low);
  const share = (v) => bottom - ((bottom - lower) * Math.min(v, 1.25)) / 1.25;
  const across = (at, style = "line") => make(style, { x1: left, x2: width - 8, y1: at, y2: at });
  const down = (at, style, ...children) => make(style, { x1: at, x2: at, y1: top - 4, y2: bottom }, children);
  const shade = (a, b, style) => within(b) > within(a) && make(style, { x: within(a), y: top - 4, width: within(b) - within(a), height: bottom - top + 4 });
  const label = (at, height, anchor, words, style = "text") => make(style, { x: at, y: height, "text-anchor": anchor }, words);
  const inside = (at) => at >= from && at <= to;

  const marks = alarms.map((alarm) => {
    const [began, raised, ended] = scene.placeOf(alarm);
    const [named, room] = [alarm.id === chosen?.id, place(raised) < width - 50];
    return [
      shade(began, ended, "rect.incident"),
      named && inside(began) && down(place(began), "line.onset"),
      inside(raised) && down(place(raised), "line.raised"),
      named && inside(raised) && label(place(raised) + (room ? 4 : 0), top - 8, room ? "start" : "end", "alarm", "text.mark"),
      named && inside(began) && label(Math.min(place(began) - 4, room ? width : place(raised) - 44), top - 8, "end", "onset", "text.mark"),
    ];
  });
  const windows = timed ? present((history.maintenance ?? []).map((each) => shade(secondsOf(each.start), secondsOf(each.end), "rect.window"))) : [];
  const notes = timed ? (history.annotations ?? []).filter((each) => inside(secondsOf(each.timestamp))) : [];
  const coarse = rows.some((row) => lines.least[row] !== null);

  const [legend, cursor] = [make("div.legend.row"), down(-10, "line.cursor")];
  const entry = (style, ...words) => make("span", null, make(`i.${style}`), words);
  function point(row) {
    const shown = row !== null && inside(along[row]);
    const at = (line) => (shown ? ` ${said(line[row], step / 10)}` : "");
    const near = notes.filter((each) => shown && Math.abs(place(secondsOf(each.timestamp)) - x(row)) < 12);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, shown ? x(row) : -10);
    fill(
      legend,
      entry(peers.length ? "odd" : "value", lines.called ?? (history.rate ? "rate a second" : "value"), at(lines.value)),
      peers.length && entry("peer", plural(peers.length, "peer")),
      coarse && entry("range", "range of older values", shown && lines.least[row] !== null && `${at(lines.least)} to${at(lines.most)}`),
      lines.baseline.some((v) => v !== null) && entry("baseline", "expected", at(lines.baseline)),
      lines.low.some((v) => v !== null) && entry("band", "ordinary"),
      bounds.length && entry("bound", `bound${bounds.length > 1 ? "s" : ""} ${bounds.map((v) => said(v, step)).join(" and ")}`),
      windows.length && entry("window", "maintenance"),
      notes.length && entry("note", near.map((each) => each.text).join("; ") || "annotation"),
      lanes.map(([name, shares], i) => entry(`lane${i}`, name, shown && shares[row] !== null && ` ${count(100 * shares[row])}%`)),
      shown && make("span.hint", null, history.time ? moment(Math.round(history.time[row])) : `observation ${count(history.index[row])}`),
    );
  }

  const own = { index: history.index, least: lines.least };
  const plotted = make(
    "svg",
    { x: left, width: Math.max(width - left - 8, 1), height: bottom + 2, viewBox: `${left} 0 ${Math.max(width - left - 8, 1)} ${bottom + 2}` },
    area(rows, x, y, lines.low, lines.high, "band"),
    area(rows, x, y, lines.least, lines.most, "range"),
    peers.map(([, each]) => [true, false].map((old) => trace(rows, x, y, each.value, "peer", { ...own, least: each.least }, old))),
    trace(rows, x, y, lines.value, "mean", own, true),
    trace(rows, x, y, lines.value, peers.length ? "odd" : "value", own),
    trace(rows, x, y, lines.baseline, "baseline", own),
    lanes.map(([, shares], i) => trace(rows, x, share, shares, `lane${i}`, own)).reverse(),
  );
  const svg = make(
    "svg",
    { viewBox: `0 0 ${width} ${bottom + 24}`, role: "img", "aria-label": "Values against what was expected", "data-left": left },
    yTicks.map(([v, words]) => [across(y(v)), label(left - 6, y(v) + 4, "end", words)]),
    xTicks(from, to, timed, width / 90).filter(([at]) => place(at) < width - 22).map(([at, words]) => label(place(at), bottom + 18, "middle", words)),
    windows,
    marks,
    notes.map((each) => down(place(secondsOf(each.timestamp)), "line.note", make("title", null, each.text))),
    lines.limit && across(y(lines.limit), "line.limit"),
    bounds.filter((v) => v > low && v < high).map((v) => across(y(v), "line.bound")),
    lanes.length && [
      label(left, lower - 6, "start", "Statistics, against their thresholds"),
      across(share(0)),
      across(share(1), "line.limit"),
      label(left - 6, share(0) + 4, "end", "0"),
      label(left - 6, share(1) + 4, "end", "100%"),
    ],
    plotted,
    cursor,
  );
  fill(box, svg, legend);
  return point;
}
