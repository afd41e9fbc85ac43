// A stream's charts together: their range, and zooming, panning and pointing by mouse, touch and keyboard.

const SPANS = { "1h": ["Hour", 3600], "1d": ["Day", 86400], "1w": ["Week", 604800] };
// These outlast a refresh. The view is not rebuilt under a finger.
const pointing = { at: null, fingers: new Map() };

function sceneOf(history, alarms, chosen) {
  const { time, index } = history;
  const timed = time !== null && time.at(-1) > time[0] && time.every((t, row) => !row || t >= time[row - 1]);
  const along = timed ? time : index;
  const at = (when, i) => (timed && when ? secondsOf(when) : timed ? along[Math.min(firstAtLeast(index, i), index.length - 1)] : i);
  function placeOf(alarm) {
    const [raised, ended] = [at(alarm.timestamp, alarm.index), alarm.resolution];
    return [at(alarm.change_timestamp, alarm.change_index), raised, ended ? at(ended.timestamp, ended.index) : alarm.open ? along.at(-1) : raised];
  }
  const back = -Math.min(along.length, 30);
  const gap = (along.at(-1) - along.at(back)) / Math.max(index.at(-1) - index.at(back), 1) || 1;
  const near = chosen && index[Math.min(firstAtLeast(index, chosen.index - 400), index.length - 1)];
  const covered = chosen && near >= chosen.index - 400 && near <= chosen.index + 400 && index[0] <= chosen.index;
  return { history, alarms, chosen, timed, along, placeOf, gap, covered };
}

// The name of the range that the address asks for, or "" for one of its own, and its ends.
function rangeOf({ along, gap, chosen, covered, placeOf, timed }) {
  const [fields, first, last] = [addressed(), along[0], along.at(-1)];
  const [from, to] = ["from", "to"].map((name) => Number(fields.get(name) ?? NaN));
  if (to > from && Number.isFinite(to - from)) return ["", from, to];
  const name = fields.get("range") ?? (chosen ? "alarm" : "all");
  if (name === "alarm" && covered) {
    const [began, raised, ended] = placeOf(chosen);
    const end = Math.min(Math.max(ended + 30 * gap, raised + gap), raised + 400 * gap, Math.max(last, raised));
    return [name, Math.min(Math.max(Math.max(began, raised - 400 * gap) - 60 * gap, first), end - gap), end];
  }
  if (name === "alarm" && chosen) return [name, NaN, NaN];
  return timed && Object.hasOwn(SPANS, name) ? [name, last - SPANS[name][1], last] : ["all", first, Math.max(last, first + 1)];
}

// `charts` has a heading, a class and the lines for each.
function chartsCard(heading, scene, charts, more) {
  const [buttons, gone] = [make("div.row.ranges"), hint("The values around this alarm are no longer kept. Choose a range to see those that are.")];
  const boxes = charts.map(([, style]) => make(`div.chart${style}`));
  const { along, gap } = scene;
  let cursors = [];

  function draw() {
    const [name, from, to] = rangeOf(scene);
    Object.assign(scene, { from, to });
    const choice = (range, words) => make("button", { "aria-pressed": range === name, click: () => (amend({ range, from: null, to: null }), draw()) }, words);
    refill(
      buttons,
      scene.chosen && choice("alarm", "Around the alarm"),
      scene.timed && Object.entries(SPANS).map(([range, [words]]) => choice(range, words)),
      choice("all", "All"),
      make("button", { "aria-label": "Zoom in", click: () => move(0.5) }, "+"),
      make("button", { "aria-label": "Zoom out", click: () => move(2) }, "−"),
    );
    [gone.hidden, area.hidden] = [!Number.isNaN(from), Number.isNaN(from)];
    cursors = area.clientWidth ? charts.map(([, , lines], i) => drawChart(boxes[i], lines, scene)) : [];
    point(pointing.at);
  }

  function point(at) {
    pointing.at = at;
    const after = Math.min(firstAtLeast(along, at), along.length - 1);
    const row = at === null ? null : after && at - along[after - 1] < along[after] - at ? after - 1 : after;
    for (const cursor of cursors) cursor(row);
  }

  // Scales the range about a share of its width, and shifts it by another. False if nothing changed.
  function move(factor, about = 0.5, shift = 0) {
    const [was, first, last] = [scene.to - scene.from, along[0], along.at(-1)];
    const span = Math.min(Math.max(was * factor, 4 * gap), Math.max(last - first, factor > 1 ? 0 : was));
    const from = Math.min(Math.max(scene.from + (was - span) * about + was * shift, Math.min(first, last - span)), last - span);
    if (!(Math.abs(from - scene.from) + Math.abs(span - was) > was * 1e-4)) return false;
    amend({ range: null, from: Number(from.toFixed(3)), to: Number((from + span).toFixed(3)) });
    draw();
    return true;
  }

  // Where a point of the screen lies across the chart that it is over, from 0 to 1.
  function across({ clientX, clientY }) {
    const svg = document.elementFromPoint(clientX, clientY)?.closest(".chart")?.firstChild ?? boxes.at(-1).firstChild;
    const [box, left] = [svg.getBoundingClientRect(), Number(svg.dataset.left ?? 0)];
    return [(clientX - box.left - left) / (box.width - left - 8), box.width - left - 8];
  }
  const pointAt = (event) => point(scene.from + (scene.to - scene.from) * Math.min(Math.max(across(event)[0], 0), 1));

  function pointermove(event) {
    const { fingers } = pointing;
    if (!fingers.has(event.pointerId)) return pointAt(event);
    const [was, other] = [fingers.get(event.pointerId), [...fingers].find(([id]) => id !== event.pointerId)?.[1]];
    const [share, width] = across(event);
    fingers.set(event.pointerId, event.clientX);
    if (other === undefined) return move(1, 0, (was - event.clientX) / width);
    const apart = (at) => Math.max(Math.abs(at - other), 20);
    move(apart(was) / apart(event.clientX), share + (other - event.clientX) / width);
  }

  function keydown(event) {
    const side = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const row = firstAtLeast(along, pointing.at ?? (scene.from + scene.to) / 2);
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (side && event.shiftKey) point(along[Math.min(Math.max(row + side, 0), along.length - 1)]);
    else if (side) move(1, 0, side / 4);
    else if (["+", "=", "-"].includes(event.key)) move(event.key === "-" ? 2 : 0.5);
    else return;
    event.preventDefault();
  }

  const lift = (event) => pointing.fingers.delete(event.pointerId);
  const area = make(
    "div.charts",
    {
      tabindex: 0,
      role: "group",
      "data-key": "charts",
      "aria-label": "Charts. Arrows pan, plus and minus zoom, and shift with an arrow reads the values.",
      draw,
      keydown,
      pointermove,
      pointerup: lift,
      pointercancel: lift,
      pointerleave: (event) => event.pointerType === "mouse" && point(null),
      pointerdown(event) {
        if (event.button || !event.target.closest(".chart > svg")) return;
        area.setPointerCapture(event.pointerId);
        pointing.fingers.set(event.pointerId, event.clientX);
        pointAt(event);
      },
      // With nothing further to zoom, the wheel scrolls the page.
      wheel: (event) => event.target.closest(".chart > svg") && move(event.deltaY > 0 ? 1.25 : 0.8, across(event)[0]) && event.preventDefault(),
    },
    charts.map(([title, style], i) => make(style ? "div" : "div.whole", null, title && make("h3", null, title), boxes[i])),
  );
  return make("section.card", null, make("div.row.spread", null, make("h2", null, heading), buttons), gone, area, more);
}

const redraw = () => document.querySelector(".charts")?.dispatchEvent(new Event("draw"));
