// The chosen incident: what happened, to whom, and the evidence.

const MOST_SUBJECTS = 12;
// `more` are the further series of the incident whose id is `all`.
const closeups = { all: null, more: [] };
const SHOWN_ELSEWHERE = ["rules", "mutes", "expected", "acknowledged_at", "recovering", "flows.top", "flows.course"];
const PORTS = new Map([["src_port", "from port"], ["dst_port", "to port"]]);
const isPictures = ([name, value]) => name.endsWith(".pictures") && Array.isArray(value);
const hasPictures = (incident) => Object.entries(incident.details).some(isPictures);
const isFilter = ([name, value]) => /(tcpdump|nfdump)/.test(name) && typeof value === "string";
const fileName = (path) => path.split(/[\\/]/).at(-1);

function changeOf({ observed, expected }) {
  if (observed == null || expected == null) return "";
  const sign = observed < expected ? "−" : "+";
  if (!(expected > 0 && observed >= 0)) return observed === expected ? "" : sign;
  const times = observed / expected;
  return times >= 2 ? `×${figure(times)}` : `${sign}${Number(Math.abs(100 * times - 100).toPrecision(2))}%`;
}

function copyButton(label, text) {
  const click = async ({ currentTarget: button }) => {
    try {
      await navigator.clipboard.writeText(text());
      button.textContent = "Copied";
      setTimeout(() => (button.textContent = label), 1500);
    } catch {
      prompt("Copy this:", text()); // A page from another machine has no clipboard without TLS.
    }
  };
  return element("button", { click }, label);
}

function zoomToIncident(incident) {
  const [from, to] = drawnSpan(incident);
  const [room, all] = [Math.max(to - from, 50 * pointStep()), extent()];
  zoomTo({ min: Math.max(from - room, all.min), max: Math.min(to + room, all.max) });
  byId("timeline").scrollIntoView({ block: "nearest" });
}

function namedSeries({ subjects, contributors }) {
  const names = [...subjects.filter(({ field }) => field === "series").map(({ value }) => value), ...contributors.map(({ column }) => column)];
  return [...new Set(names)].filter(seriesCalled);
}

function undrawn(incident) {
  const drawn = page.closeups[incident.id]?.traces.map(({ name }) => name) ?? [];
  return hasPictures(incident) ? [] : namedSeries(incident).filter((name) => !drawn.includes(name));
}

// An incident carries its first few series. The others are looked up.
async function drawAll(incident) {
  const [from, to] = spanOf(incident);
  const step = (page.status.step ?? 1) * (page.cells?.rowsPerPoint ?? 1);
  const range = { min: from - 36 * step, max: to + 18 * step };
  const cut = (trace) => Object.fromEntries(Object.entries(trace).map(([key, list]) =>
    [key, Array.isArray(list) ? list.filter((_, i) => trace.x[i] >= range.min && trace.x[i] <= range.max) : list]));
  const traces = await Promise.all(undrawn(incident).map((name) => traceOf(name, range)));
  Object.assign(closeups, { all: incident.id, more: traces.filter(Boolean).map(cut).filter(({ x }) => x.length) });
  showDetail();
}

function story(incident) {
  const zone = typeof incident.start === "string" ? " UTC" : "";
  const [length] = lengthsOf(incident);
  const start = startOf(incident) + zone;
  const end = zone ? when(spanOf(incident)[1], true).replace(`${start.slice(0, 10)} `, "") : when(incident.last_row, false);
  const period = isRecovering(incident) ? `from ${start}, back to normal since ${end}`
    : isOpen(incident) ? `open since ${start}${length ? `, ${length} so far` : ""}` : `${length ? `${length} ` : ""}from ${start} to ${end}`;
  const rules = incident.details.rules?.join(", ");
  const actions = [
    ...(page.timeline ? [element("button", { click: () => zoomToIncident(incident) }, "Zoom to it")] : []),
    ...(undrawn(incident).length && closeups.all !== incident.id
      ? [element("button", { "data-key": "all", click: () => drawAll(incident) }, `Draw all ${namedSeries(incident).length}`)] : []),
    copyButton("Copy link", () => location.href.split("#")[0] + linkTo(incident)),
  ];
  // The series of a camera, such as its wavelet levels, mean nothing to the reader.
  const named = incident.subjects.filter(({ field }) => field !== "series" || !hasPictures(incident));
  const subjects = named.slice(0, MOST_SUBJECTS).map(({ field, value, role }) =>
    element("button", { class: "subject", "data-key": value, ...(seriesCalled(value)
      ? { title: aboutText(seriesCalled(value)) || "Look this series up", click: () => chooseSeries([value], true) }
      : { title: `Find other incidents with this ${field}`, click: () => searchFor(value) }) },
      ...(field === "series" ? [] : [quiet(`${PORTS.get(field) ?? (role && role !== "affected" ? role : field)} `)]), value));
  const others = named.length - subjects.length;
  return [
    element("div", { class: `bar ${toneOf(incident)}` },
      element("span", { class: "badge" }, isRecovering(incident) ? `recovering, was ${gradeOf(incident)}`
        : incident.muted ? `${incident.severity}, ${incident.details.expected ? "expected" : "muted"}` : incident.severity),
      element("span", { id: "facts", class: "quiet" }, [incident.kind, period, ...(rules ? [`rule ${rules}`] : [])].join(" · ")),
      element("span", { class: "segments" }, ...actions)),
    element("h2", {}, summaryOf(incident)),
    element("div", { id: "controls", "data-key": incident.id }, ...controlButtons(incident)),
    element("div", { id: "actions" }, ...actionsOn(incident).map((text) => element("p", {}, text))),
    element("div", { id: "subjects" }, ...subjects, ...(others ? [quiet(`and ${whole(others)} more`)] : [])),
  ];
}

function courseOf({ subjects, details: { "flows.course": { unit, start, step, values } } }) {
  const x = values.map((_, at) => position(start) + at * step);
  return { name: "", title: `Traffic of ${subjects[0]?.value ?? "the host"}`, unit: unit === "bits/s" ? "b/s" : unit, x, values };
}

// An incident with no series of its own is shown in its host's traffic, or else in all of it.
function trafficAround(incident) {
  if (incident.details["flows.course"]) return [courseOf(incident)];
  if (!page.timeline) return [];
  const [from, to] = spanOf(incident);
  const { x, traffic } = page.timeline;
  const around = (values) => values.filter((_, i) => x[i] >= from - 36 * pointStep() && x[i] <= to + 18 * pointStep());
  return around(x).length < 2 ? [] : traffic.map((one) =>
    ({ name: one.measure, title: "All traffic" + (one.measure && !measureOf(one.measure).unit ? `: ${one.measure}` : ""), x: around(x), values: around(one.high) }));
}

function drawTrace(box, incident, trace) {
  const options = baseOptions(box.clientWidth, 92, true);
  const expected = trace.title ? null : incident.contributors.find((one) => one.column === trace.name)?.expected;
  const data = traceData(options, trace, expected);
  const [from, to] = drawnSpan(incident);
  options.axes[0].space = 64;
  options.axes[1].size = 50;
  options.scales.x.range = (_, min, max) => [Math.min(min, from), Math.max(max, isOpen(incident) ? to : from)];
  options.cursor = { y: false, points: { show: false }, drag: { x: false, y: false } };
  options.hooks.drawClear.push((chart) => shade(chart, from, to, colour("span")));
  const note = box.querySelector(".quiet");
  const resting = note.textContent;
  options.hooks.setCursor.push(({ cursor: { idx } }) =>
    (note.textContent = idx == null ? resting : readingAt(trace, idx)));
  return plotted(trace.title ?? trace.name, options, data, box);
}

function drawCloseups(incident, closeup) {
  const holder = byId("closeups");
  const own = [...(closeup?.traces ?? []), ...(closeups.all === incident.id ? closeups.more : [])];
  const traces = !closeup || hasPictures(incident) ? [] : own.length && !incident.details["flows.course"] ? own : trafficAround(incident);
  const source = JSON.stringify([incident.id, spanOf(incident), traces, holder.clientWidth, colour("line")]);
  if (holder.drawnFrom === source) return;
  holder.drawnFrom = source;
  redraw(holder, () => {
    const boxes = traces.map((trace) => captioned(trace.title ?? trace.name, quiet(trace.unit ?? measureOf(trace.name).unit)));
    const expected = own.some((trace) => trace.low) ? swatch("band", "expected range") : swatch("threshold", "expected at the peak");
    holder.classList.toggle("three", boxes.length === 3);
    holder.append(...boxes);
    byId("legend").replaceChildren(...(traces === own ? [...swatch("line", "observed"), ...expected] : []));
    holder.charts = boxes.map((box, at) => drawTrace(box, incident, traces[at]));
  });
}

function pictures(incident, closeup) {
  const all = Object.entries(incident.details).filter(isPictures).flatMap(([, some]) => some);
  const shown = (path, caption) => !path ? [] : [element("figure", {},
    ...(closeup?.pictures[path] ? [element("img", { src: closeup.pictures[path], alt: caption })] : []),
    element("figcaption", { class: "quiet", title: path }, element("b", {}, caption), ` ${fileName(path)}`))];
  const figures = all.flatMap((one) => [...shown(one.file, one.camera), ...shown(one.before, `${one.camera}, before`)]);
  return figures.length ? [element("div", { id: "pictures" }, ...figures)] : [];
}

// Who made the change: for each field, the values that grew most, as rates before and during the incident.
function talkers({ unit, ...fields } = {}) {
  const rate = (value) => figure(value, unit === "bits/s" ? "b/s" : unit);
  const heading = (field) => field.replace(/^src_/, "source ").replace(/^dst_/, "destination ").replace(/ ip$/, "").replace(/ as$/, " AS").replace("_", " ");
  const tables = Object.entries(fields).filter(([, rows]) => isRecords(rows)).map(([field, rows]) =>
    table([heading(field), "Before", "During"], rows.map(({ value, before, during }) => [String(value), rate(before), rate(during)]), [1, 2]));
  return tables.length ? [element("h3", {}, "Top talkers"), element("div", { id: "talkers" }, ...tables)] : [];
}

function sampleOfFlows({ id }, closeup) {
  const click = () => {
    const href = URL.createObjectURL(new Blob([page.closeups[id].flows], { type: "text/csv" }));
    element("a", { href, download: `flows-${id}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  };
  return closeup?.flows ? [element("div", { class: "filter" }, quiet("Flows"), element("button", { click }, "Download a sample as CSV"))] : [];
}

function contributors(incident) {
  const rows = incident.contributors.map((one) =>
    [one.column, figure(one.observed), figure(one.expected), changeOf(one), `${Math.round(100 * one.share)}%`]);
  return rows.length ? [table(["Contributor", "Observed", "Expected", "Change", "Share"], rows, [1, 2, 3, 4], { id: "contributors" })] : [];
}

function filter([name, text]) {
  return element("div", { class: "filter" }, quiet(name.match(/tcpdump|nfdump/)[0]), element("code", {}, text), copyButton("Copy", () => text));
}

// What the stages added: a list of objects becomes a table, anything else a line.
function further([name, value]) {
  if (isRecords(value)) return [element("h3", {}, name), recordTable(value)];
  return value?.length === 0 ? [] : [element("p", { class: "quiet" }, `${name}: ${plain(value)}`)];
}

function showDetail() {
  const incident = chosenIncident();
  byId("detail").hidden = !incident && !linkedId();
  for (const id of ["closeups", "legend", "evidence", "further"]) byId(id).hidden = !incident;
  if (!incident) document.querySelector('[data-of="closeups"]').hidden = true;
  if (!incident) {
    return fill(byId("story"), linkedId() ?? null, () =>
      [element("p", { class: "empty" }, `Incident ${linkedId()} is not on this page. It was withdrawn, or is only in alerts.jsonl.`)]);
  }
  const closeup = page.closeups[incident.id];
  const details = Object.entries(incident.details);
  const filters = details.filter(isFilter);
  const rest = details.filter((one) => !isFilter(one) && !isPictures(one) && !SHOWN_ELSEWHERE.includes(one[0]));
  const sources = [`Incident ${incident.id}`, `score ${figure(incident.score)}`];
  if (incident.detectors.length) sources.push(`raised by ${incident.detectors.join(", ")}`);
  if (incident.nodes.length) sources.push(`at ${incident.nodes.join(", ")}`);
  fill(byId("story"), [incident, Boolean(page.timeline), actionsOn(incident), undrawn(incident), closeups.all, page.status.control], () => story(incident));
  drawCloseups(incident, closeup);
  fill(byId("evidence"), [incident, Boolean(closeup?.flows), Object.keys(closeup?.pictures ?? {})], () =>
    [...pictures(incident, closeup), ...talkers(incident.details["flows.top"]), ...filters.map(filter), ...sampleOfFlows(incident, closeup)]);
  fill(byId("further").lastChild, incident, () =>
    [...contributors(incident), ...rest.flatMap(further), element("p", { class: "quiet" }, sources.join(", "))]);
}

// Whoever has begun to work on an incident keeps it, whatever opens or closes meanwhile.
for (const type of ["focusin", "pointerdown"]) {
  byId("detail").addEventListener(type, () => served && chosenIncident() && history.replaceState(null, "", linkTo(chosenIncident())));
}
byId("detail").addEventListener("keydown", ({ key }) => key === "Escape" && chosenRow()?.focus());
