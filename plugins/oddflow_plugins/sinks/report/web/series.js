// Any series against its expected range: from the service's history, or from the cells in a file.

const MOST_DRAWN = 12;
const MOST_FOUND = 24;
const REFETCH_MILLISECONDS = 3000;
// `traces` are those of `names`, by name. `fetched` says for what they were last asked.
const lookup = { names: [], traces: new Map(), fetched: null, fetchedAt: 0, busy: false, timer: null };
const linkedSeries = () => new URLSearchParams(location.hash.slice(1)).getAll("series");
const aboutText = ({ description, group, capacity, unit }) =>
  [description, group && `group ${group}`, capacity && `capacity ${figure(capacity, unit)}`].filter(Boolean).join(" · ");

function seriesCalled(name) {
  page.series.byName ??= new Map(page.series.map((series, place) => [series.name, { ...series, place }]));
  return page.series.byName.get(name);
}

function fromHalf(bits) {
  const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, (bits & 1023) / 1024];
  return exponent === 31 ? null : sign * (exponent ? 1 + fraction : fraction) * 2 ** (Math.max(exponent, 1) - 15);
}

function embeddedTrace(name) {
  const { cells } = page;
  const place = seriesCalled(name)?.place;
  if (place === undefined) return null;
  cells.bits ??= new Uint16Array(bytesOf(cells.halves).buffer);
  const layer = (at) => Array.from(cells.x, (_, i) => {
    const share = fromHalf(cells.bits[(place * cells.layers.length + at) * cells.x.length + i]);
    return share === null ? null : share * cells.units[place];
  });
  return { x: cells.x, rowsPerPoint: cells.rowsPerPoint, ...Object.fromEntries(cells.layers.map((key, at) => [key, layer(at)])) };
}

// Null if the series is not kept. `range` is null for all of it.
async function traceOf(name, range) {
  const period = range ? { start: range.min - page.status.step, end: range.max + page.status.step } : {};
  const trace = served ? await ask(`page/chart?${new URLSearchParams({ name, ...period })}`).catch(() => null) : embeddedTrace(name);
  return trace && { ...trace, name };
}

// The value, or its extremes where a point stands for several rows, in front of the expected range.
function traceData(options, trace, expected) {
  const { scaled } = measureOf(trace.name);
  const ranged = trace.low?.some((edge) => edge != null);
  const behind = ranged ? [["Expected up to", trace.high], ["Expected from", trace.low]]
    : expected == null ? [] : [["Expected at the peak", trace.x.map(() => expected)]];
  const front = trace.least ? [["Lowest", trace.least], ["Highest", trace.values]] : [["Value", trace.values]];
  options.series.push(...behind.map(() => (ranged ? unseen : line("threshold", { dash: [5, 3], width: 1 }))));
  options.series.push(...front.map(() => line("line", { width: trace.least ? 1 : 1.6 })));
  options.bands = ranged ? [{ series: [1, 2], fill: colour("band") }] : [];
  const lines = [...behind, ...front];
  options.labels = lines.map(([label]) => label);
  return [trace.x, ...lines.map(([, values]) => values.map(scaled))];
}

function readingAt(trace, i) {
  const { scaled, unit } = measureOf(trace.name);
  const range = trace.low?.[i] == null ? "" : `, expected ${figure(scaled(trace.low[i]))} to ${figure(scaled(trace.high[i]))}`;
  return `${when(trace.x[i])}: ${figure(scaled(trace.values[i]), trace.unit ?? unit)}${range}`;
}

const isAbout = (incident, name) =>
  incident.subjects.some(({ value }) => value === name) || incident.contributors[0]?.column === name;

function addSeries(holder, width, trace) {
  const options = baseOptions(width, lookup.names.length > 2 ? 80 : 130, true);
  const data = traceData(options, trace);
  options.ownIncidents = true;
  options.hooks.drawClear.push((chart) => {
    for (const incident of page.incidents.filter((each) => isAbout(each, trace.name))) {
      shade(chart, ...drawnSpan(incident), `${colour(toneOf(incident))}30`, undefined, undefined, 3);
    }
  });
  const thinned = trace.rowsPerPoint > 1 ? `a point is ${whole(trace.rowsPerPoint)} rows` : "";
  const resting = [aboutText(seriesCalled(trace.name) ?? {}), measureOf(trace.name).unit, thinned].filter(Boolean).join(" · ");
  addChart(holder, trace.name, options, data, (i) => (i == null ? resting : readingAt(trace, i)));
}

function drawSeries() {
  if (timeline.dragging) return void (timeline.behind = true);
  const holder = byId("series-charts");
  redraw(holder, (width) => {
    for (const name of lookup.names.filter((each) => lookup.traces.has(each))) {
      const trace = lookup.traces.get(name);
      if (trace?.x.length) addSeries(holder, width, trace);
      else holder.append(captioned(name, quiet(trace ? "no row of this period is kept" : "it is not kept")));
    }
  });
}

// Asks for the period on view, so that zooming in brings the detail back.
async function fetchSeries() {
  const wanted = () => JSON.stringify([lookup.names, served && timeline.zoom]);
  const due = lookup.fetched?.[1] !== live.versions.timeline && Date.now() - lookup.fetchedAt > REFETCH_MILLISECONDS;
  if (lookup.busy || !page.timeline || (lookup.fetched?.[0] === wanted() && !due)) return;
  Object.assign(lookup, { busy: true, fetched: [wanted(), live.versions.timeline] });
  const range = timeline.zoom === null ? null : shownRange();
  const traces = await Promise.all(lookup.names.map(async (name) => [name, await traceOf(name, range)]));
  Object.assign(lookup, { busy: false, traces: new Map(traces), fetchedAt: Date.now() });
  drawSeries();
  fetchSeries();
}

function fetchSeriesSoon() {
  clearTimeout(lookup.timer);
  lookup.timer = setTimeout(fetchSeries, 100);
}

function chooseSeries(names, reveal = false) {
  lookup.names = [...new Set(names)].slice(0, MOST_DRAWN);
  showSeries();
  fetchSeries().then(() => reveal && byId("series").scrollIntoView({ block: "nearest" }));
}

function foundSeries() {
  const words = byId("series-search").value.toLowerCase().split(/\s+/).filter(Boolean);
  page.series.texts ??= page.series.map(({ name, device, port, description, group }) => [name, device, port, description, group].join(" ").toLowerCase());
  const found = page.series.filter((_, at) => words.every((word) => page.series.texts[at].includes(word))).map(({ name }) => name);
  const exact = (name) => name.toLowerCase() === words.join(" ");
  return words.length ? [...found.filter(exact), ...found.filter((name) => !exact(name))] : found;
}

function showSeries() {
  byId("series").hidden = !page.series.length;
  const { names } = lookup;
  const searching = byId("series-search").value.trim() !== "";
  const found = searching || page.series.length <= MOST_FOUND ? foundSeries() : [];
  const offered = [...new Set([...found.slice(0, MOST_FOUND), ...names])];
  const toggle = (name) => chooseSeries(names.includes(name) ? names.filter((other) => other !== name) : [name, ...names]);
  const kept = page.series.length < page.status.columns ? ` of ${whole(page.status.columns)} are in this file` : "";
  byId("series-count").textContent = searching ? `${whole(found.length)} of ${whole(page.series.length)} match` : `${whole(page.series.length)}${kept || " in all"}`;
  fill(byId("series-found"), [offered, names, found.length], () => [
    ...offered.map((name) => element("button", {
      class: "subject", "data-key": name, "aria-pressed": names.includes(name), title: aboutText(seriesCalled(name) ?? {}), click: () => toggle(name),
    }, name)),
    ...(found.length > MOST_FOUND ? [quiet(`and ${whole(found.length - MOST_FOUND)} more`)] : []),
  ]);
  const own = page.incidents.filter((incident) => names.some((name) => isAbout(incident, name)))
    .sort((a, b) => position(b.start) - position(a.start));
  const link = () => `${location.href.split("#")[0]}#${new URLSearchParams(names.map((name) => ["series", name]))}`;
  byId("series-charts").hidden = byId("series-more").hidden = !names.length;
  fill(byId("series-actions"), [names, page.status.control], () => !names.length ? [] : [
    ...(page.status.control ? [element("button", { click: () => askMute({ series: names }) }, "Mute…")] : []),
    copyButton("Copy link", link),
    element("button", { click: () => chooseSeries([]) }, "Clear"),
  ]);
  fill(byId("series-incidents"), [own.slice(0, 8).map((each) => [each.id, each.summary, toneOf(each)]), own.length], () => [
    ...own.slice(0, 8).map((incident) => element("p", { class: toneOf(incident), "data-key": incident.id },
      dot(), quiet(`${startOf(incident)} `), element("a", { href: linkTo(incident) }, summaryOf(incident)))),
    element("p", { class: "quiet" }, !own.length ? "In none of this page's incidents." : own.length > 8 ? `And ${whole(own.length - 8)} earlier.` : ""),
  ]);
}

byId("series-search").addEventListener("input", showSeries);
byId("series-search").addEventListener("keydown", ({ key }) => key === "Enter" && chooseSeries(foundSeries()));
byId("series-key").append(...swatch("line", "observed"), ...swatch("band", "expected range"), ...swatch("span", "incident"));
