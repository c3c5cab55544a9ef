// The list of incidents, with its search and filters.

const TONES = ["critical", "warning", "info", "muted"];
const list = { tones: new Set(), pages: 1, matching: [], featured: null };
const listRows = () => [...byId("incidents").querySelectorAll(".incident")];
const chosenRow = () => byId("incidents").querySelector('[aria-current="true"]');
const matching = () => list.matching;
const linkTo = (incident) => `#incident-${incident.id}`;
const linkedId = () => location.hash.match(/^#incident-(-?\d+)$/)?.[1];

// The one that the address names. Else the worst, but a live page shows by itself only what needs attention.
function chosenIncident() {
  if (linkedId()) return page.incidents.find((incident) => String(incident.id) === linkedId());
  const pressing = (incident) => isOpen(incident) && ["critical", "warning"].includes(toneOf(incident));
  const featured = page.incidents.find((incident) => incident.id === list.featured && pressing(incident)) ?? page.incidents.find(pressing);
  list.featured = featured?.id;
  return featured ?? (served ? undefined : page.incidents.find((incident) => !isOpen(incident)) ?? page.incidents[0]);
}

// Of all incidents, with those that the page has no room for.
function totals() {
  const counts = Object.fromEntries(TONES.map((tone) => [tone, page.status.closed[tone] ?? 0]));
  for (const incident of page.incidents.filter(isOpen)) counts[gradeOf(incident)] += 1;
  return counts;
}

function searchable(incident) {
  const { id, kind, severity, subjects, contributors, nodes } = incident;
  const names = [...subjects.map((one) => one.value), ...contributors.map((one) => one.column), ...nodes];
  return [id, kind, severity, toneOf(incident), ...marksOf(incident), startOf(incident), summaryOf(incident), ...names].join(" ").toLowerCase();
}

// The month, day, hour or minute that a search names, as in 2024-01-06 05:10.
function periodIn(text) {
  const match = text.match(/(\d{4})-(\d\d)(?:-(\d\d)(?:[ t](\d\d)(?::(\d\d))?(?![\d.]))?)?/);
  if (!match) return { rest: text, from: -Infinity, to: Infinity };
  const parts = match.slice(1).filter(Boolean).map(Number);
  const moment = ([year, month, ...rest]) => Date.UTC(year, month - 1, ...rest) / 1000;
  return { rest: text.replace(match[0], " "), from: moment(parts), to: moment([...parts.slice(0, -1), parts.at(-1) + 1]) };
}

function filtered() {
  const text = byId("search").value.toLowerCase();
  const { rest, from, to } = periodIn(text);
  const words = rest.split(/\s+/).filter(Boolean);
  const inProgress = (incident) => {
    const [start, end] = spanOf(incident);
    return start < to && (end > from || start >= from);
  };
  const kind = byId("kind").value;
  const found = page.incidents.filter((incident) =>
    (!list.tones.size || list.tones.has(gradeOf(incident))) && (!kind || incident.kind === kind) &&
    (inProgress(incident) || searchable(incident).includes(text)) &&
    words.every((word) => searchable(incident).includes(word)));
  const newest = byId("order").value === "newest";
  return found.sort((a, b) => isOpen(b) - isOpen(a) || isRecovering(a) - isRecovering(b) || (newest && position(b.start) - position(a.start)));
}

function groupOf(incident) {
  if (isOpen(incident)) return isRecovering(incident) ? "Recovering" : "Open";
  if (byId("order").value === "worst") return capital(toneOf(incident));
  return typeof incident.start === "string" ? incident.start.slice(0, 10) : "Closed";
}

function marksOf(incident) {
  return [...(incident.acknowledged ? ["acknowledged"] : []), ...(incident.details.expected || lessonOf(incident) ? ["expected"] : [])];
}

function rowFor([id, tone, summary, named, facts]) {
  return element("a", { href: linkTo({ id }), class: `incident ${tone}`, "data-key": id },
    element("span", { class: "summary" }, summary),
    quiet(...(named ? [element("span", { class: "toned" }, tone), " · "] : []), facts));
}

function showFilters(counts) {
  const toggle = (tone) => () => {
    if (!list.tones.delete(tone)) list.tones.add(tone);
    refilter();
  };
  fill(byId("chips"), [counts, [...list.tones]], () => TONES.filter((tone) => counts[tone] || list.tones.has(tone)).map((tone) =>
    element("button", { class: tone, "data-key": tone, "aria-pressed": list.tones.has(tone), click: toggle(tone) }, dot(), `${whole(counts[tone])} ${tone}`)));
  const current = byId("kind").value;
  const kinds = [...new Set([...page.incidents.map((incident) => incident.kind), current])].filter(Boolean).sort();
  fill(byId("kind"), kinds, () => [element("option", { value: "" }, "Any kind"), ...kinds.map((kind) => element("option", { value: kind }, kind))]);
  byId("kind").value = current;
  byId("chips").hidden = byId("finder").hidden = !page.incidents.length;
}

function showList() {
  const counts = totals();
  const [total, kept] = [Object.values(counts).reduce((a, b) => a + b), page.incidents.length];
  showFilters(counts);
  const found = (list.matching = filtered());
  const shown = found.slice(0, narrow.matches ? 50 * list.pages - 45 : 200 * list.pages);
  const which = page.status.following ? "strongest and latest" : "strongest";
  byId("listed").textContent = found.length < kept ? `${whole(found.length)} of ${whole(kept)} match`
    : kept < total ? `The ${whole(kept)} ${which} of ${whole(total)}; alerts.jsonl has all` : kept ? `${whole(kept)} in all` : "";

  const groups = found.map(groupOf);
  const rows = shown.map((incident, at) => [incident.id, toneOf(incident), summaryOf(incident), groups[at] !== capital(toneOf(incident)),
    [...marksOf(incident), incident.kind, startOf(incident), ...lengthsOf(incident)].join(" · ")]);
  const heading = (name) => element("h3", {}, `${name} · ${whole(groups.filter((one) => one === name).length)}`);
  const nothing = kept ? "No incident matches." : page.status.following ? "None so far." : "None was found.";
  fill(byId("incidents"), [rows, groups, nothing], () => !shown.length ? [element("p", { class: "empty" }, nothing)]
    : shown.flatMap((_, at) => [...(groups[at] === groups[at - 1] ? [] : [heading(groups[at])]), rowFor(rows[at])]));
  markChosen();
  showRest();
}

// Counts those that are scrolled out of sight too, so that the list never seems to end early.
function showRest() {
  const { bottom } = byId("incidents").getBoundingClientRect();
  const below = listRows().filter((row) => row.getBoundingClientRect().bottom > bottom + 36).length;
  const rest = below + list.matching.length - listRows().length;
  byId("more").hidden = !rest;
  byId("more").textContent = `${whole(rest)} more ↓`;
}

// Tab stops at one row only, so that the incident's own buttons are near.
function markChosen() {
  const [id, rows] = [String(chosenIncident()?.id), listRows()];
  for (const row of rows) row.setAttribute("aria-current", row.dataset.key === id);
  const stop = chosenRow() ?? rows[0];
  for (const row of rows) row.tabIndex = row === stop ? 0 : -1;
}

// The arrows choose the next row, and Enter goes to its buttons.
function moveInList(event) {
  const rows = listRows();
  const at = rows.indexOf(event.target);
  const row = rows[{ ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: rows.length - 1, Enter: at }[event.key]];
  if (!row || at < 0 || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  history.replaceState(null, "", row.hash);
  showChosen();
  (event.key === "Enter" ? (byId("controls").firstChild ?? byId("story").querySelector("button")) : row).focus();
}

function refilter() {
  list.pages = 1;
  showList();
  zoomTo(timeline.zoom);
}

function searchFor(text) {
  byId("search").value = text;
  refilter();
  byId("list").scrollIntoView({ block: "nearest" });
}

for (const id of ["search", "kind", "order"]) byId(id).addEventListener("input", refilter);
byId("more").addEventListener("click", () => {
  list.pages += 1;
  showList();
  byId("incidents").scrollBy({ top: 0.85 * byId("incidents").clientHeight, behavior: "smooth" });
});
byId("incidents").addEventListener("keydown", moveInList);
byId("incidents").addEventListener("scroll", showRest);
addEventListener("resize", showRest);
