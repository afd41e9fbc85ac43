// Calibrating from a CSV file: a preview first, then saving exactly what was previewed.

const READING = ["series", "series_column", "column", "time_column", "decimal", "date_order", "delimiter", "encoding"];

function uploadView() {
  const result = make("div", { "aria-live": "polite" });
  const save = make("button", { type: "button", disabled: "", click: () => submit(false) }, "Save");
  // The fields that the user has set. The others follow the file, or keep what the stream has.
  const touched = new Set();
  let edits = 0;

  async function request(preview) {
    const given = typed(form);
    const spec = Object.fromEntries(["adapt", "spike"].filter((name) => touched.has(name)).map((name) => [name, name in given]));
    if (given.level) spec.false_alarm = typedLevel(given.level);
    if (given.interval) spec.interval = typedDuration(given.interval, "Interval");
    const query = new URLSearchParams({ dry_run: preview, keep: true, spec: JSON.stringify(spec), ...signed({}) });
    for (const option of READING.filter((name) => given[name])) query.set(option, given[option]);
    const body = await given.file.arrayBuffer().catch(() => {
      throw new Error("The file has changed or gone since you chose it. Choose it again.");
    });
    const path = pathOf("stream", given.stream);
    return [given.stream, path, await call(`${path}/calibration?${query}`, { method: "POST", body, headers: { "content-type": "text/csv" } }, 300)];
  }

  // A file of several series or columns is refused with their names, which become the choices.
  function choices(message) {
    const option = message.match(/--(series|column)\b(?!-)/)?.[1];
    const choose = (name) => () => ((form.elements[option].value = name), submit(true));
    const names = option ? [...message.matchAll(/'([^']+)'(?=[,)]| and)/g)].map(([, name]) => name) : [];
    if (option) form.querySelector("details").open = true;
    return names.length > 0 && make("div.row.actions", null, names.map((name) => make("button.name", { click: choose(name) }, name)));
  }

  async function submit(preview) {
    const seen = ++edits;
    save.disabled = true;
    fill(result, hint("Calibrating…"));
    try {
      const [name, path, report] = await request(preview);
      if (!preview) return location.assign(linkTo({ stream: name }));
      const exists = await call(path).then(() => true, () => false);
      if (seen !== edits) return;
      for (const each of ["adapt", "spike"]) form.elements[each].checked = Boolean(report.settings[each]);
      const note = exists ? `Saving replaces the calibration of ${name}, and keeps the settings that you have not changed here.` : "This is a preview. Nothing is saved yet.";
      fill(result, hint(note), calibrationCard(report));
      save.disabled = false;
    } catch (error) {
      if (seen === edits) fill(result, make("p.error", { role: "alert" }, inFormWords(error.message)), choices(error.message));
      result.scrollIntoView({ block: "nearest" });
    }
  }

  function edited({ target }) {
    edits += 1;
    save.disabled = true;
    fill(result);
    target.value ? touched.add(target.name) : touched.delete(target.name);
    if (!target.files?.length) return;
    for (const option of ["series", "column"]) form.elements[option].value = "";
    if (!touched.has("stream")) form.elements.stream.value = target.files[0].name.replace(/\.\w+(\.gz)?$/, "");
  }

  const form = make(
    "form.card",
    { input: edited, submit: (event) => (event.preventDefault(), submit(true)) },
    make("p", null, "Give values from a time when all was well: a thousand or more, with timestamps if you have them."),
    make(
      "div.fields",
      null,
      field("CSV file", input("file", { type: "file", required: "", click: (event) => (event.target.value = "") })),
      field("Stream name", input("stream", { required: "", placeholder: "api.latency" })),
      field(LEVEL, input("level", { placeholder: "30 days, or 10000 observations" })),
    ),
    make("label.check", null, input("adapt", { type: "checkbox" }), "Follow the stream's history, so a lasting level becomes the baseline"),
    make("label.check", null, input("spike", { type: "checkbox" }), "Also alarm on single extreme values"),
    make(
      "details",
      null,
      make("summary", null, "How to read the file"),
      make(
        "div.fields",
        null,
        field("Column", input("column", { placeholder: "value" })),
        field("Series", input("series", { placeholder: "if it holds several" })),
        field("Series column", input("series_column", { placeholder: "detect" })),
        field("Time column", input("time_column", { placeholder: "timestamp, or none" })),
        field("Interval, with no timestamps", input("interval", { placeholder: "15s" })),
        field("Decimal mark", select("decimal", { "": "detect", point: "1.5", comma: "1,5" })),
        field("Date order", select("date_order", { "": "detect", dmy: "day, month", mdy: "month, day", ymd: "year first" })),
        field("Delimiter", select("delimiter", { "": "detect", comma: "comma", semicolon: "semicolon", tab: "tab" })),
        field("Encoding", input("encoding", { placeholder: "detect" })),
      ),
    ),
    make("div.row", null, make("button.primary", null, "Preview"), save),
  );
  return [backLink(), make("h1", null, "Calibrate from CSV"), form, result];
}
