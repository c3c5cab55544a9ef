// Puts the page together, and keeps it up to date if it came from a server.

const POLL_MILLISECONDS = 1000;
const PATIENCE_SECONDS = 5;
const live = { versions: {}, heard: Date.now(), closeupOf: null };
const prefersDark = matchMedia("(prefers-color-scheme: dark)");

// Browsers may refuse storage to a file.
function storedTheme(theme) {
  try {
    if (theme) localStorage.setItem("oddflow-theme", theme);
    return localStorage.getItem("oddflow-theme");
  } catch {
    return theme;
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = storedTheme(theme) ?? (prefersDark.matches ? "dark" : "light");
  showAll();
}

function showAll() {
  if (!page.status) return;
  showPanels();
  showList();
  drawTimeline();
  showDetail();
  showSeries();
}

function showChosen() {
  markChosen();
  showDetail();
  zoomTo(timeline.zoom);
  if (served) fetchCloseup();
}

function followLink() {
  if (linkedSeries().length) chooseSeries(linkedSeries(), true);
  else if (linkedId()) revealChosen();
}

function revealChosen() {
  chosenRow()?.scrollIntoView({ block: "nearest" });
  const { top } = byId("detail").getBoundingClientRect();
  if (top < 0 || top > innerHeight - 220) byId("detail").scrollIntoView({ block: narrow.matches ? "start" : "nearest" });
}

function request(path, options = {}) {
  // Relative to the page, so that a proxy may put it anywhere, and without a password from the address.
  const url = new URL(path, location.origin + location.pathname);
  return fetch(url, { signal: AbortSignal.timeout(20000), ...options });
}

async function ask(path) {
  const answer = await request(path);
  if (!answer.ok) throw new Error(answer.statusText);
  return parse(await answer.text());
}

async function fetchCloseup() {
  const id = chosenIncident()?.id;
  const wanted = JSON.stringify([id, live.versions]);
  if (id === undefined || live.closeupOf === wanted) return;
  const closeup = await ask(`page/closeups/${id}`).catch(() => null);
  if (!closeup || id !== chosenIncident()?.id) return;
  [page.closeups, live.closeupOf] = [{ [id]: closeup }, wanted];
  showDetail();
}

function take({ versions, ...parts }) {
  const first = !page.status;
  Object.assign(page, parts);
  Object.assign(live, { versions, heard: Date.now() });
  showPanels();
  if (parts.incidents || parts.orders) showList();
  if ("timeline" in parts) drawTimeline();
  else if (parts.incidents) zoomTo(timeline.zoom);
  showDetail();
  showSeries();
  fetchSeries();
  if (first) followLink();
}

function poll() {
  update().finally(() => setTimeout(poll, POLL_MILLISECONDS));
}

// One at a time, or an older answer could overtake the one that shows a change.
function update() {
  return (live.updating = Promise.allSettled([live.updating]).then(fetchNews));
}

async function fetchNews() {
  const latest = await ask(`page/news?${new URLSearchParams(live.versions)}`).catch(() => null);
  const silence = latest ? 0 : (Date.now() - live.heard) / 1000;
  document.body.classList.toggle("lost", silence > PATIENCE_SECONDS);
  if (silence > PATIENCE_SECONDS) showLost(silence);
  if (!latest) return;
  take(latest);
  fetchCloseup();
}

addEventListener("hashchange", () => {
  if (!page.status) return;
  showChosen();
  followLink();
});
byId("theme").addEventListener("click", () => setTheme(document.documentElement.dataset.theme === "dark" ? "light" : "dark"));
prefersDark.addEventListener("change", () => setTheme());
let panelsWidth = byId("panels").clientWidth;
new ResizeObserver(() => {
  if (panelsWidth === byId("panels").clientWidth) return;
  panelsWidth = byId("panels").clientWidth;
  requestAnimationFrame(showAll);
}).observe(byId("panels"));

setTheme();
if (served) poll();
else {
  byId("notices").open = !page.status.rows.ok;
  followLink();
}
