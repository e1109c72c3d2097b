// The page sends nothing by itself, so that you can watch the token expire.
const $ = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const state = { sessionEnds: 0, tokenEnds: 0, refreshes: 0, signedOut: false };
// shown is whom the page was loaded for. Someone else may sign in from another tab.
const shown = { subject: undefined, user: undefined, formUser: undefined };

for (const place of document.querySelectorAll(".mcp-address")) place.prepend(location.origin);

// log adds a line, with a square for each of the responses.
function log(text, tone = "", responses = []) {
  const line = document.createElement("li");
  const time = document.createElement("time");
  time.textContent = new Date().toLocaleTimeString("en-GB");
  line.className = tone;
  line.append(time, text);
  if (responses.length > 0) {
    const dots = Object.assign(document.createElement("div"), { className: "dots" });
    dots.append(...responses.map((r) => Object.assign(document.createElement("i"), { className: r.ok ? "good" : "bad", title: r.status })));
    line.append(dots);
  }
  $("log").prepend(line);
}

function draw() {
  const session = Math.max(0, (state.sessionEnds - Date.now()) / 1000);
  const token = Math.max(0, (state.tokenEnds - Date.now()) / 1000);
  const clock = `${Math.floor(session / 60)}:${String(Math.floor(session % 60)).padStart(2, "0")}`;
  $("session").textContent = session > 0 ? clock : "ended";
  $("token").textContent = token > 0 ? `${token.toFixed(1)} s` : state.signedOut ? "revoked" : "expired";
  $("token").className = token > 0 ? "" : "bad";
  $("session-bar").value = session;
  $("token-bar").value = token;
}

// work makes one request through the gateway. Its query keeps the browser from queueing equal ones.
async function work() {
  const response = await fetch(`/api/work?${Math.random()}`);
  if (response.ok) {
    const answer = await response.json();
    shown.subject ??= answer.subject;
    if (answer.subject !== shown.subject) return response;
    state.tokenEnds = Math.max(state.tokenEnds, Date.now() + answer.token_seconds * 1000);
    state.refreshes = Math.max(state.refreshes, answer.refreshes);
    $("user")?.replaceChildren(answer.user);
    $("refreshes").textContent = state.refreshes;
    $("reuses").textContent = answer.reuses;
  }
  return response;
}

async function readSession() {
  const response = await fetch("/auth/user");
  if (response.ok) {
    const session = await response.json();
    shown.user ??= session.user;
    shown.formUser ??= session.form_user;
    if (session.user === shown.user) state.sessionEnds = session.expires_at * 1000;
    else retire("Someone else has signed in since this page was loaded. Reload it.");
  } else if (response.status === 401) {
    retire("Signed out.");
    $("again").hidden = false;
  }
}

// retire leaves the page with no session to act on.
function retire(why) {
  Object.assign(state, { sessionEnds: 0, tokenEnds: 0, signedOut: true });
  $("who").textContent = why;
  $("devices").hidden = true;
}

const many = (n) => Promise.all(Array.from({ length: n }, work));

function tally(responses) {
  const counts = new Map();
  for (const { status } of responses) counts.set(status, (counts.get(status) ?? 0) + 1);
  return [...counts].map(([status, n]) => `${n} got ${status}`).join(", ");
}

async function burst() {
  // Another tab may have refreshed since this one last heard. With no cookie, asking causes no refresh.
  const query = new URLSearchParams({ subject: shown.subject });
  const before = await (await fetch(`/public/refreshes?${query}`, { credentials: "omit" })).json();
  const responses = await many(50);
  await readSession();
  const calls = Math.max(0, state.refreshes - before);
  const result = `50 parallel requests: ${tally(responses)}.`;
  if (!responses.every((r) => r.ok)) log(result, "bad", responses);
  else if (state.signedOut) log(result, "", responses);
  else if (calls === 0) log(`${result} The token was not due, so the provider was not called.`, "", responses);
  else log(`${result} The provider saw ${calls} refresh${calls === 1 ? "" : "es"}.`, "good", responses);
}

async function outage() {
  await fetch("/public/outage", { method: "POST" });
  let response = await work();
  log(`The store is down. A request got ${response.status}, with Retry-After: ${response.headers.get("Retry-After")}.`, "bad");
  while (response.status === 503) {
    await sleep(500);
    response = await work();
  }
  log(`The store is back. The same cookie got ${response.status}.`, response.ok ? "good" : "bad");
}

const logoutFields = () => ({ everywhere: "1", user: shown.formUser });

// signInAndLogOut posts a real form, since only a page load can go by way of the provider.
function signInAndLogOut() {
  const form = Object.assign(document.createElement("form"), { method: "post", action: "/auth/logout" });
  for (const [name, value] of Object.entries(logoutFields())) {
    form.append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
  }
  document.body.append(form);
  log("This session has ended, but your others may not have. Sign in to end them.", "bad");
  form.submit();
}

async function logout() {
  const racing = many(20);
  const response = await fetch("/auth/logout", { method: "POST", body: new URLSearchParams(logoutFields()) });
  await racing;
  if (response.status === 401 || response.status === 409) {
    const hasOtherSession = (await fetch("/auth/user")).ok;
    if (!hasOtherSession) return signInAndLogOut();
    return log("Nobody was signed out: this browser is now someone else's.", "bad");
  }
  if (!response.ok) return log(`Signing out got ${response.status}. You are still signed in.`, "bad");
  const after = await many(20);
  log(`Signed out on all devices. Of 20 more requests, ${tally(after)}.`, "good", after);
}

async function run(action) {
  const buttons = document.querySelectorAll("button");
  const focused = document.activeElement;
  buttons.forEach((b) => (b.disabled = true));
  try {
    await action();
    await readSession();
  } catch {
    log("The demo is not answering. Is it still running?", "bad");
  }
  draw();
  buttons.forEach((b) => (b.disabled = state.signedOut));
  focused?.focus();
}

for (const action of [burst, outage, logout]) $(action.name).onclick = () => run(action);
run(async () => {
  await work();
  log("Signed in. The browser holds one cookie; the tokens stay in the store, sealed.");
}).then(() => setInterval(draw, 100));
