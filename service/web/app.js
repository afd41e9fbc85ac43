// Fetching what the address asks for, from the service or a saved report, and keeping it fresh.

const REFRESH_MS = 5000;
const view = { turn: 0, content: "", build: () => [], alarms: 200 };
const unlessMissing = (error) => (error.status === 404 ? null : Promise.reject(error));

const live = {
  async stream({ kind, name, alarm }) {
    const path = pathOf(kind, name);
    const linked = alarm && call(`v1/alarms/${encodeURIComponent(alarm)}`).catch(unlessMissing);
    const [status, found, alarms] = await Promise.all([call(path), linked, live.alarms(path)]);
    const chosen = alarm ? (found?.stream === name && kindOf(found) === kind ? found : null) : status.alarm;
    const around = new URLSearchParams(chosen ? { alarm: chosen.id } : {});
    const [calibration, history] = await Promise.all([status.version ? call(`${path}/calibration`) : null, call(`${path}/history?${around}`)]);
    return { status, calibration, history, chosen, missing: !chosen && alarm, ...alarms };
  },
  async alarms(path) {
    const alarms = [];
    let cursor = "";
    while (cursor !== null && alarms.length < view.alarms) {
      const page = await call(`${path}/alarms?${new URLSearchParams({ order: "newest", limit: 200, cursor })}`);
      alarms.push(...page.alarms);
      cursor = page.next;
    }
    return { alarms, more: cursor !== null && (() => (lengths.set("Alarms", (view.alarms += 1000)), refresh())) };
  },
  async home() {
    const [fleet, { alarms }, { sinks }] = await Promise.all(["v1/fleet", "v1/alarms?order=newest&limit=15", "v1/sinks"].map((path) => call(path)));
    return { fleet, alarms, sinks };
  },
  homeView: fleetView,
};

const report = {
  async stream({ name, alarm }) {
    const found = saved.find((each) => each.status.stream === name);
    if (!found) throw new Refusal(`This report has no series ${name}.`, 404);
    const chosen = found.alarms.find((each) => each.id === (alarm ?? found.status.alarm?.id));
    return { ...found, chosen, missing: !chosen && alarm };
  },
  home: async () => saved.flatMap((each) => each.alarms),
  homeView: reportView,
};

const source = saved ? report : live;

async function showView() {
  const [turn, where] = [++view.turn, route()];
  if (where.upload) return show("upload", uploadView);
  try {
    const data = where.name ? await source.stream(where) : await source.home();
    // Ages are part of what is shown, so it is built again at least once a minute.
    const content = JSON.stringify([where, data, Math.floor(Date.now() / 60000)]);
    if (turn === view.turn) show(content, () => (where.name ? streamView(data) : source.homeView(data)));
  } catch (error) {
    if (turn !== view.turn) return;
    if (error.status !== 404) throw error;
    show(error.message, () => [backLink(), make("p.error", null, error.message)]);
  }
}

// Leaves the view alone while its data is the same, and while the user types in it or drags it.
function show(content, build) {
  const busy = pointing.fingers.size || document.activeElement.dataset.key === "comment";
  if (content === view.content || (busy && view.content)) return;
  Object.assign(view, { content, build });
  repaint();
}

function repaint() {
  const scrolled = scrollY;
  refill(byId("view"), view.build());
  redraw();
  scrollTo(0, scrolled);
}

function showPanes() {
  const { name, upload, q } = route();
  document.body.classList.toggle("detail", Boolean(name || upload));
  document.body.classList.toggle("searching", Boolean(q));
  document.title = name ? `${name} · Tocsin` : "Tocsin";
}

async function refresh() {
  showPanes();
  showTrouble(await Promise.all([showList(), showView()]).then(() => null, (failure) => failure));
}

// The last view goes at once, so that none of its buttons can be pressed under another address.
async function navigated() {
  const scrolled = history.state?.scrolled ?? 0;
  Object.assign(view, { content: "", alarms: 200, build: () => [] });
  pointing.at = null;
  pointing.fingers.clear();
  fill(byId("view"), hint("Loading…"));
  if (document.activeElement !== byId("search") || byId("search").value !== route().q) {
    byId("search").value = route().q;
    byId("view").focus({ preventScroll: true });
  }
  await refresh();
  scrollTo(0, scrolled);
}

async function keepFresh() {
  if (!document.hidden && !byId("panes").hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

history.scrollRestoration = "manual";
addEventListener("click", () => history.replaceState({ scrolled: scrollY }, ""), true);
addEventListener("hashchange", navigated);
addEventListener("resize", redraw);
byId("calibrate").hidden = Boolean(saved);
navigated();
if (!saved) {
  setTimeout(keepFresh, REFRESH_MS);
  document.addEventListener("visibilitychange", () => document.hidden || byId("panes").hidden || refresh());
}
