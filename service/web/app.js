// Where the data comes from (the service, or a saved report), the list of streams, and routing.

const REFRESH_MS = 5000;
const PAGE = 100;
const saved = JSON.parse(byId("saved").textContent);
let listed = PAGE;
const latest = { list: 0, view: 0, drawn: "" };

async function call(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("The service is not answering. What is shown may be out of date.");
  });
  const body = await response.json().catch(() => ({}));
  if (response.status === 401 || (response.status === 403 && token)) askForToken(response.status, options);
  if (!response.ok) throw Object.assign(new Error(body.detail ?? response.statusText), { status: response.status });
  return body;
}

function askForToken(status, options) {
  byId("sign-in").hidden = false;
  byId("panes").hidden = status === 401 || !options.method;
}

const live = {
  async streams(text) {
    const found = [];
    let cursor = "";
    while (cursor !== null && found.length < listed) {
      const page = await call(`v1/streams?${new URLSearchParams({ q: text, cursor, limit: Math.min(listed - found.length, 1000) })}`);
      found.push(...page.streams);
      cursor = page.next;
    }
    return { found, more: cursor !== null };
  },
  async stream(name) {
    const path = `v1/streams/${encodeURIComponent(name)}`;
    const status = await call(path);
    const [calibration, history, { alarms }] = await Promise.all([
      status.version ? call(`${path}/calibration`) : null,
      call(`${path}/history`),
      call(`${path}/alarms?order=newest&limit=200`),
    ]);
    return { status, calibration, history, alarms };
  },
  alarms: async () => (await call("v1/alarms?order=newest&limit=25")).alarms,
};

const report = {
  streams: async (text) => ({
    found: saved.map((view) => view.status).filter((s) => s.stream.toLowerCase().includes(text.toLowerCase())),
  }),
  stream: async (name) => saved.find((view) => view.status.stream === name) ?? saved[0],
  alarms: async () => saved.flatMap((view) => view.alarms.slice(0, 25)),
};

const source = saved ? report : live;

function route() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const only = saved?.length === 1 ? saved[0].status.stream : null;
  return { name: fields.get("stream") ?? only, alarm: fields.get("alarm"), upload: fields.has("upload") && !saved };
}

function listEntry(status) {
  const note = status.status === "learning"
    ? `${count(status.observations)} of ${count(status.next_fit_at_index)} observations`
    : `${number(status.value)} · ${plural(status.alarm_count, "alarm")}`;
  const link = { href: linkTo({ stream: status.stream }), "aria-current": status.stream === route().name, title: status.stream };
  return make("li", null, make("a", link, make("b", null, status.stream), badge(status.status), make("span.hint", null, note)));
}

async function showList() {
  const [turn, text] = [++latest.list, byId("search").value];
  const { found, more } = await source.streams(text);
  if (turn !== latest.list) return;
  fill(byId("streams"), found.map(listEntry), !found.length && make("li.hint", null, text ? "No stream matches." : "No streams yet."));
  byId("more").hidden = !more;
}

async function showView() {
  const [turn, { name, alarm, upload }] = [++latest.view, route()];
  if (upload) return draw("upload", () => uploadView(call));
  try {
    const data = name ? await source.stream(name) : await source.alarms();
    if (turn !== latest.view) return;
    const start = "Send a value to /v1/streams/NAME/observations and the stream calibrates itself, or calibrate one from a CSV file.";
    const home = () => [alarmsCard(data, null, true, true), !saved && make("p.hint", null, start)];
    draw(JSON.stringify([alarm, data]), name ? () => streamView(data, alarm) : home);
  } catch (error) {
    if (error.status !== 404) throw error;
    draw(error.message, () => [make("a.back", { href: "#" }, "← All streams"), make("p.error", null, error.message)]);
  }
}

// Leaves the view alone while its data is the same, so that a selection or a form survives.
function draw(content, build) {
  if (content === latest.drawn) return;
  latest.drawn = content;
  fill(byId("view"), build());
  redraw();
}

async function refresh() {
  const { name, upload } = route();
  document.body.classList.toggle("detail", Boolean(name || upload));
  document.title = name ? `${name} · Tocsin` : "Tocsin";
  const error = await Promise.all([showList(), showView()]).then(() => null, (failure) => failure);
  byId("trouble").hidden = !error || (error.status === 401 && !sessionStorage.getItem("token"));
  byId("trouble").textContent = error?.message ?? "";
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  event.target.reset();
  [byId("sign-in").hidden, byId("panes").hidden] = [true, false];
  refresh();
});
byId("search").addEventListener("input", () => ((listed = PAGE), showList().catch(refresh)));
byId("more").addEventListener("click", () => ((listed += 2 * PAGE), refresh()));
addEventListener("hashchange", () => ((chosenRange = null), scrollTo(0, 0), refresh()));
addEventListener("resize", redraw);
byId("calibrate").hidden = Boolean(saved);
if (!saved) setInterval(() => document.hidden || byId("panes").hidden || refresh(), REFRESH_MS);
refresh();
