// The timeline, the heat map and the detectors: charts that share one time axis, one cursor and one zoom.

const HOLDERS = ["charts", "heat", "lanes", "series-charts"];
const STRIP = ["critical", "warning", "info"];
// `zoom` is null for everything, a number for the last so many seconds, or a range that stays as it is.
const timeline = { zoom: null, marked: {}, dragging: false, behind: false };
const timelineCharts = () => HOLDERS.flatMap((id) => byId(id).charts ?? []);
const pointStep = () => (page.status.step ?? 1) * page.timeline.rowsPerPoint;

function extent() {
  const { x, end } = page.timeline;
  const ends = page.incidents.map((incident) => position(incident.end));
  const starts = [...lookup.traces.values()].map((trace) => trace?.x[0] ?? Infinity); // The history may be older.
  return { min: Math.min(x[0], ...starts), max: Math.max(end, x[0] + pointStep(), ...ends) };
}

function shownRange() {
  const all = extent();
  return typeof timeline.zoom === "number" ? { min: all.max - timeline.zoom, max: all.max } : (timeline.zoom ?? all);
}

function zoomTo(zoom) {
  timeline.zoom = zoom;
  if (!page.timeline) return;
  const [range, all] = [shownRange(), extent()];
  for (const chart of timelineCharts()) {
    chart.setScale("x", range);
    chart.redraw(false);
  }
  const lasts = [["Hour", 3600], ["Day", 86400], ["Week", 604800]]
    .filter(([, seconds]) => page.status.following && page.status.timed && seconds < all.max - all.min && seconds >= 10 * pointStep());
  const choices = zoom === null && !lasts.length ? [] : [...lasts, ["Show all", null]];
  fill(byId("ranges"), [choices, zoom], () => segments(choices, zoom, zoomTo));
  queueMicrotask(() => HOLDERS.map(byId).forEach(showAsText));
  fetchSeriesSoon();
}

// Makes `range` this many times as long, around the point at `anchor`, and moves it by a share of itself.
function zoomBy(factor, shift = 0, anchor = 0.5, range = shownRange()) {
  const [all, old] = [extent(), range.max - range.min];
  const length = Math.max(old * factor, 4 * (page.status.step ?? 1));
  if (length >= all.max - all.min) return zoomTo(null);
  const min = Math.max(all.min, Math.min(range.min + anchor * (old - length) + shift * length, all.max - length));
  zoomTo({ min, max: min + length });
}

const MOVES = [
  ["−", "Zoom out", ["-", "_"], () => zoomBy(2)],
  ["+", "Zoom in", ["+", "="], () => zoomBy(0.5)],
  ["‹", "Earlier", ["ArrowLeft"], () => zoomBy(1, -0.25)],
  ["›", "Later", ["ArrowRight"], () => zoomBy(1, 0.25)],
];

function zoomByKey(event) {
  const move = event.key === "0" ? () => zoomTo(null) : MOVES.find(([, , keys]) => keys.includes(event.key))?.[3];
  if (!move || !page.timeline || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  move();
}

// One finger selects a period, as the mouse does. Two pinch and move it.
function followFingers(chart) {
  const fingers = new Map();
  let began;
  const places = () => [...fingers.values()].sort((a, b) => a - b);
  const share = (event) => Math.max(0, Math.min(1, (event.clientX - chart.over.getBoundingClientRect().left) / chart.over.clientWidth));
  const select = (from, to, done) => chart.setSelect(
    { left: Math.min(from, to) * chart.over.clientWidth, width: Math.abs(to - from) * chart.over.clientWidth, top: 0, height: chart.over.clientHeight }, done);
  chart.over.addEventListener("pointerdown", (event) => {
    if (event.pointerType !== "touch") return;
    fingers.set(event.pointerId, share(event));
    [began, timeline.dragging] = [{ places: places(), range: shownRange() }, true];
    select(0, 0, false);
  });
  chart.over.addEventListener("pointermove", (event) => {
    if (!fingers.has(event.pointerId)) return;
    fingers.set(event.pointerId, share(event));
    const [[a, b], [c, d]] = [began.places, places()];
    if (b === undefined) select(a, c, false);
    else if (d > c) zoomBy((b - a) / (d - c), (a + b - c - d) / 2, (a + b) / 2, began.range);
  });
  for (const type of ["pointerup", "pointercancel"]) {
    chart.over.addEventListener(type, (event) => {
      if (!fingers.delete(event.pointerId)) return;
      const swiped = type === "pointerup" && began.places.length === 1 && chart.select.width > 12;
      if (swiped) select(began.places[0], share(event), true);
      else select(0, 0, false);
      if (!fingers.size) endDrag();
    });
  }
}

function endDrag() {
  if (!timeline.dragging) return;
  timeline.dragging = false;
  if (timeline.behind) setTimeout(drawTimeline);
}

function stretches(values, test) {
  const { x } = page.timeline;
  const [found, half] = [[], pointStep() / 2];
  values.forEach((value, i) => {
    if (!test(value)) return;
    if (i && test(values[i - 1])) found.at(-1)[1] = x[i] + half;
    else found.push([x[i] - half, x[i] + half]);
  });
  return found;
}

function drawBackground(chart, options) {
  for (const kind of ["warmup", "missing"]) {
    const fillStyle = colour(kind);
    for (const range of timeline.marked[kind]) shade(chart, ...range, fillStyle);
  }
  const incident = chosenIncident();
  // In the heat map, red means something else.
  const fillStyle = byId("heat").contains(chart.root) ? `${colour("info")}40` : colour("span");
  // A series shows its own incidents.
  if (incident && !options.ownIncidents) shade(chart, ...drawnSpan(incident), fillStyle, undefined, undefined, 5);
}

// `readout` gives the text for the point under the cursor, or for none.
function addChart(holder, name, options, data, readout) {
  const note = quiet(readout(null));
  const box = captioned(name, note);
  holder.append(box);
  options.scales.x = { ...options.scales.x, auto: false, ...shownRange() };
  options.cursor = {
    ...options.cursor,
    sync: { key: "timeline", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } },
    drag: { x: true, y: false, setScale: false, dist: 4 },
    bind: { dblclick: () => () => zoomTo(null) },
  };
  options.hooks.drawClear.push((chart) => drawBackground(chart, options));
  options.hooks.setCursor.push((chart) => (note.textContent = readout(chart.cursor.idx, chart)));
  options.hooks.setSelect = [(chart) => {
    const { left, width } = chart.select;
    if (!width) return;
    chart.setSelect({ left: 0, width: 0 }, false);
    const [min, max] = [chart.posToVal(left, "x"), chart.posToVal(left + width, "x")];
    zoomTo({ min, max: Math.max(max, min + 4 * (page.status.step ?? 1)) });
  }];
  const chart = plotted(name, options, data, box);
  followFingers(chart);
  let pressed;
  chart.over.addEventListener("mousedown", (event) => ([pressed, timeline.dragging] = [event.clientX, true]));
  chart.over.addEventListener("click", (event) => {
    if (Math.abs(event.clientX - pressed) >= 4) return;
    if (options.clicked) return options.clicked(chart);
    const incident = incidentNear(chart);
    if (incident) location.hash = linkTo(incident);
  });
  holder.charts.push(chart);
}

// The worst one under the cursor. In the strip, only those of the cursor's row count.
function incidentNear(chart) {
  const strip = chart === byId("charts").charts[0];
  const severity = STRIP[Math.floor(chart.cursor.top / HEAT_ROW)];
  return matching().find((incident) => {
    const [from, to] = drawnSpan(incident).map((x) => chart.valToPos(x, "x"));
    return Math.max(from - chart.cursor.left, chart.cursor.left - to) < 5 && (!strip || incident.severity === severity);
  });
}

function addStrip(holder, width) {
  const options = rowOptions(width, STRIP, false);
  options.hooks.draw.push((chart) => {
    const height = chart.bbox.height / STRIP.length;
    const tones = Object.fromEntries([...STRIP, "muted"].map((name) => [name, colour(name)]));
    for (const incident of matching()) {
      const top = chart.bbox.top + (STRIP.indexOf(incident.severity) + 0.2) * height;
      shade(chart, ...drawnSpan(incident), tones[gradeOf(incident)] + (incident.muted ? "55" : "cc"), top, 0.6 * height, 3);
    }
    for (const range of timeline.marked.label) shade(chart, ...range, colour("label"), 0, 3 * uPlot.pxRatio);
  });
  options.asText = () => {
    const { min, max } = shownRange();
    const shown = matching().filter((incident) => spanOf(incident)[1] >= min && spanOf(incident)[0] <= max).slice(0, MOST_TEXT_ROWS);
    return [["From", "Severity", "What happened"], shown.map((incident) => [startOf(incident), toneOf(incident), summaryOf(incident)])];
  };
  const { x } = page.timeline;
  addChart(holder, "Incidents", options, [x, x.map(() => 0)], (i, chart) => {
    const incident = i != null && chart.over.matches(":hover") && incidentNear(chart);
    return incident ? summaryOf(incident) : i == null ? "" : when(x[i]);
  });
}

function trafficLine({ measure, columns, high, low }) {
  const { unit, scaled } = measureOf(measure);
  const name = unit ? `${{ bytes: "Bits", packets: "Packets", flows: "Flows" }[measure]} a second` : capital(measure) || "Traffic";
  const count = columns ?? page.status.columns;
  return { name, unit, note: count > 1 ? `sum of ${whole(count)} series` : "", high: high.map(scaled), low: low?.map(scaled) };
}

function addTraffic(holder, width, traffic, height, showTimes) {
  const { name, unit, note, high, low } = trafficLine(traffic);
  const options = baseOptions(width, height, showTimes);
  options.series.push(line("line", low || !unit ? {} : { fill: colour("band") }), line("line", { show: Boolean(low) }));
  options.bands = low ? [{ series: [1, 2], fill: colour("band") }] : [];
  if (unit) options.scales.y.range = (_, min, max) => [0, 1.05 * max || 1];
  options.labels = low ? ["Highest", "Lowest"] : ["Value"];
  // By its time and never as "now": the chart stays as it is for as long as no row comes.
  const last = high.findLastIndex((value) => value != null);
  const latest = page.status.following && last >= 0 ? `${low ? "up to " : ""}${figure(high[last], unit)} ${low ? "from" : "at"} ${when(page.timeline.x[last])}` : note;
  addChart(holder, name, options, [page.timeline.x, high, low ?? high], (i) => (i == null ? latest : figure(high[i], unit)));
}

function addLane(holder, width, name, lane, height, showTimes) {
  const { x } = page.timeline;
  const options = baseOptions(width, height, showTimes);
  const { scale, splits } = squeezedScale(lane);
  options.scales.y = scale;
  options.labels = ["Score", "Threshold"];
  Object.assign(options.axes[1], { splits, filter: (_, ticks) => ticks });
  options.series.push(line("info", { width: 1 }), line("threshold", { dash: [5, 3], width: 1 }));
  options.hooks.draw.push((chart) => {
    const { ctx } = chart;
    const size = 1.7 * uPlot.pxRatio;
    ctx.save();
    ctx.fillStyle = colour("critical");
    ctx.beginPath();
    for (const i of lane.alarms) {
      if (lane.score[i] == null || x[i] < chart.scales.x.min || x[i] > chart.scales.x.max) continue;
      const [left, top] = [chart.valToPos(x[i], "x", true), chart.valToPos(lane.score[i], "y", true)];
      ctx.moveTo(left + size, top);
      ctx.arc(left, top, size, 0, 2 * Math.PI);
    }
    ctx.fill();
    ctx.restore();
  });
  addChart(holder, name, options, [x, lane.score, lane.threshold], (i) =>
    i == null ? "" : `${figure(lane.score[i])}, threshold ${figure(lane.threshold[i])}`);
}

function addHeat(holder, width) {
  const { columns, x, values, sides } = page.timeline.heat;
  if (!columns.length) return;
  const pen = Object.assign(element("canvas").getContext("2d"), { font: "10px system-ui, sans-serif" });
  const longest = Math.max(...columns.map((name) => pen.measureText(name).width));
  const options = rowOptions(width, columns, true, Math.max(gutter(), Math.min(longest + 8, width / 3)));
  const [cell, lead] = [x.length > 1 ? x[1] - x[0] : pointStep(), (page.status.step ?? 1) / 2];
  options.hooks.draw.push((chart) => {
    const height = chart.bbox.height / columns.length;
    const tones = new Map([[1, colour("critical")], [-1, colour("line")], [0, colour("threshold")], [null, colour("info")]]);
    values.forEach((evidence, row) => evidence.forEach((amount, i) => {
      // Nothing up to half of what would page, and full colour from twice that.
      const strength = sides[row][i] === null ? 0.4 : Math.min(1, (amount - 0.5) / 1.5);
      if (strength <= 0) return;
      const fillStyle = tones.get(sides[row][i]) + Math.round(255 * strength).toString(16).padStart(2, "0");
      shade(chart, x[i] - lead, x[i] - lead + cell, fillStyle, chart.bbox.top + row * height + 1, height - 2);
    }));
  });
  options.clicked = (chart) => chooseSeries(columns.slice(Math.floor(chart.cursor.top / HEAT_ROW)).slice(0, 1), true);
  options.asText = () => [["Series", "Most evidence", "When"], columns.map((name, row) => {
    const { min, max } = shownRange();
    const sizes = values[row].map((value, i) => (x[i] >= min && x[i] <= max ? value ?? 0 : 0));
    const peak = sizes.indexOf(Math.max(...sizes));
    return [name, ...(sizes[peak] ? [figure(values[row][peak]), when(x[peak])] : ["–", ""])];
  }), [1]];
  const some = columns.length < page.status.columns ? `${columns.length} of ${whole(page.status.columns)} series. ` : "";
  addChart(holder, "Evidence", options, [x, x.map(() => 0)], (i, chart) => {
    const row = chart?.over.matches(":hover") ? Math.floor(chart.cursor.top / HEAT_ROW) : -1;
    if (i == null || !values[row]) return `${some}At 1 it is worth a page`;
    return `${columns[row]}: ${sides[row][i] === null ? "no data" : figure(values[row][i])}`;
  });
}

function showKey() {
  const { rowsPerPoint } = page.timeline;
  const names = Object.entries({ warmup: "warm-up", missing: "missing", label: "labelled" })
    .filter(([kind]) => timeline.marked[kind].length);
  fill(byId("key"), [rowsPerPoint, names], () => [
    `Drag to zoom.${rowsPerPoint > 1 ? ` A point is the peak of ${whole(rowsPerPoint)} rows.` : ""}`,
    ...swatch("critical", "alarm"), ...swatch("threshold", "threshold"), ...names.flatMap((name) => swatch(...name)),
  ]);
}

function drawTimeline() {
  timeline.behind = timeline.dragging; // A new chart would not know of the drag.
  if (timeline.behind) return;
  const data = page.timeline;
  byId("deviations").hidden = !data?.heat.columns.length;
  byId("detectors").hidden = !data?.lanes.length || !page.status.rows.ok;
  if (!data) {
    const bins = page.status.gives === "records" && page.status.step ? ` Records are gathered in bins of ${duration(page.status.step)}.` : "";
    return redraw(byId("charts"), () => byId("charts").append(element("p", { class: "empty" }, `No row is complete yet.${bins}`)));
  }
  timeline.marked = {
    warmup: stretches(data.status, (status) => status === 1),
    missing: stretches(data.status, (status) => status === 2),
    label: stretches(data.label, (label) => label > 0),
  };
  const [charts, heat, lanes] = HOLDERS.map(byId);
  redraw(charts, (width) => {
    const scored = data.decision.score.some((score) => score != null) || !data.traffic.length;
    addStrip(charts, width);
    for (const traffic of data.traffic) {
      addTraffic(charts, width, traffic, data.traffic.length > 1 ? 54 : 88, !scored && traffic === data.traffic.at(-1));
    }
    if (scored) addLane(charts, width, "Score", data.decision, 62, true);
  });
  redraw(heat, (width) => addHeat(heat, width));
  redraw(lanes, (width) => byId("detectors").open &&
    data.lanes.forEach((lane, at) => addLane(lanes, width, lane.name, lane, 66, at === data.lanes.length - 1)));
  drawSeries();
  showKey();
  zoomTo(timeline.zoom);
}

byId("detectors").addEventListener("toggle", drawTimeline);
byId("heat-key").append(...swatch("critical", "above its range"), ...swatch("line", "below it"), ...swatch("threshold", "no range known"), ...swatch("info", "no data"));
addEventListener("mouseup", endDrag);
for (const holder of document.querySelectorAll(".zoomable")) holder.addEventListener("keydown", zoomByKey);
for (const holder of document.querySelectorAll(".zooms")) {
  holder.append(...MOVES.map(([sign, label, , move]) => element("button", { "aria-label": label, title: label, click: () => page.timeline && move() }, sign)));
  holder.addEventListener("keydown", zoomByKey);
}
