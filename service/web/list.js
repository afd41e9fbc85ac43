// The list of streams, and the search that narrows it.

const PAGE = 100;
let listed = PAGE;
let listTurn = 0;

// Words like job=api are labels to match. The rest, or a selector, is for the service to look for.
function searched(text) {
  if (text.includes("{")) return [["q", text.trim()]];
  const words = text.trim().split(/\s+/);
  const isLabel = (word) => /^\w+=[^"]+$/.test(word);
  return [["q", words.filter((word) => !isLabel(word)).join(" ")], ...words.filter(isLabel).map((word) => ["label", word])];
}

async function liveList(text) {
  const found = [];
  let cursor = null;
  for (const kind of ["groups", "streams"]) {
    for (cursor = ""; cursor !== null && found.length < listed; ) {
      const query = new URLSearchParams([...searched(text), ["cursor", cursor], ["limit", Math.min(listed - found.length, 1000)]]);
      const page = await call(`v1/${kind}?${query}`);
      found.push(...page[kind]);
      cursor = page.next;
    }
  }
  return { found, more: cursor !== null };
}

function savedList(text) {
  const words = text.toLowerCase().split(/[\s,{}]+/).map((word) => word.replace(/^(\w+)=([^"]+)$/, '$1="$2"'));
  const names = ({ status, history }) => [status.stream, ...Object.keys(history.members ?? {})];
  const found = saved.filter((view) => names(view).some((name) => words.every((word) => name.toLowerCase().includes(word)))).map((view) => view.status);
  return { found: found.toSorted((a, b) => b.alarm_count - a.alarm_count).slice(0, listed), more: found.length > listed };
}

function listEntry(status) {
  const quiet = status.stale || status.status === "gone";
  const latest = status.group ? plural(status.member_count, "member") : number(status.value);
  const note = status.status === "learning" && !quiet
    ? `${count(status.observations)} of ${count(status.next_fit_at_index)} observations`
    : `${quiet && status.timestamp ? `last value ${age(status.timestamp)}` : latest} · ${plural(status.alarm_count, "alarm")}`;
  const link = { href: linkOf(status), "aria-current": status.stream === route().name };
  const state = status.alarm && isCritical(status.alarm) ? "critical" : status.problem && status.status === "ok" ? "problem" : stateOf(status);
  return make("li", null, make("a", link, make("b", null, nameOf(status.stream)), badge(state), make("span.hint", null, note)));
}

async function showList() {
  const [turn, text] = [++listTurn, route().q];
  // A selector that is still being typed is no trouble of the service's.
  const mistyped = (error) => (error.status === 422 ? { found: [], why: error.message } : Promise.reject(error));
  const { found, more, why } = saved ? savedList(text) : await liveList(text).catch(mistyped);
  if (turn !== listTurn) return;
  refill(byId("streams"), found.map(listEntry), !found.length && make("li.hint", null, why ?? (text ? "Nothing matches." : "No streams yet.")));
  byId("more").hidden = !more;
}

byId("search").addEventListener("input", (event) => {
  const { name, upload } = route();
  // A phone shows one pane at a time, so there a search leaves the stream, and Back returns to it.
  if ((name || upload) && !byId("streams").offsetParent) location.assign(`#${new URLSearchParams({ q: event.target.value })}`);
  amend({ q: event.target.value });
  listed = PAGE;
  showPanes();
  showList().catch(showTrouble);
});
byId("more").addEventListener("click", () => ((listed += 2 * PAGE), refresh()));
