// Talking to the service: tokens, deadlines, and saying when what is shown is out of date.

const READ_SECONDS = 6;
let heardAt = null;

class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function call(path, options = {}, seconds = READ_SECONDS) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) };
  let response, text;
  try {
    response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(1000 * seconds) });
    text = await response.text();
  } catch {
    throw new Refusal(options.method ? "The service did not answer, so this may or may not have been done." : "The service is not answering.");
  }
  if (response.status === 401 || (response.status === 403 && token)) {
    // If the user has signed in meanwhile, the refusal says nothing of the new token.
    if (token !== sessionStorage.getItem("token")) return call(path, options, seconds);
    if (response.status === 403 && options.method) throw new Refusal("Your token can only look. To change anything, sign out and give the full token.", 403);
    askForToken(Boolean(token));
    throw new Refusal("Sign in first.", 401);
  }
  let body;
  try {
    body = JSON.parse(text || "{}");
  } catch {
    throw new Refusal(`Something between you and the service answered ${response.status} in its place.`);
  }
  if (!response.ok) throw new Refusal(body.detail ?? response.statusText, response.status);
  return body;
}

const send = (method, path, body) => call(path, { method, body: body && JSON.stringify(body) }, 30);

function askForToken(refused) {
  sessionStorage.removeItem("token");
  if (byId("sign-in").hidden || refused) byId("refused").hidden = !refused;
  [byId("sign-in").hidden, byId("panes").hidden, byId("sign-out").hidden] = [false, true, true];
}

function showTrouble(error) {
  const stale = Boolean(error) && error.status !== 401;
  if (!error) heardAt = Date.now() / 1000;
  byId("trouble").hidden = !stale;
  byId("trouble").textContent = stale ? `${error.message} ${heardAt ? `What is shown is from ${moment(Math.floor(heardAt))}.` : ""}` : "";
  document.body.classList.toggle("outdated", stale);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  event.target.reset();
  [byId("sign-in").hidden, byId("panes").hidden, byId("sign-out").hidden] = [true, false, false];
  refresh();
});
byId("sign-out").addEventListener("click", () => (sessionStorage.removeItem("token"), location.reload()));
byId("sign-out").hidden = Boolean(saved) || !sessionStorage.getItem("token");
