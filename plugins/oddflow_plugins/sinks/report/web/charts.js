// What all charts share: colours, axes, shading, and the kinds of chart.

const FONT = "11px system-ui, sans-serif";
const HEAT_ROW = 14;
const MOST_TEXT_ROWS = 100;
const TICKS = [
  [31536000, "{YYYY}", null, null, null, null, null, null, 1],
  [2419200, "{MMM} {YYYY}", null, null, null, null, null, null, 1],
  [86400, "{D} {MMM}", null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", null, null, "\n{D} {MMM}", null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", null, null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{mm}:{ss}.{fff}", null, null, null, null, null, null, 1],
];

const rootStyle = getComputedStyle(document.documentElement);
const colour = (name) => rootStyle.getPropertyValue(`--${name}`).trim();
const gutter = () => (narrow.matches ? 52 : 64);

function baseOptions(width, height, showTimes) {
  const axis = { font: FONT, stroke: colour("quiet"), grid: { stroke: colour("grid"), width: 1 }, ticks: { show: false } };
  const times = !showTimes ? () => [] : page.status.timed ? TICKS : undefined;
  return {
    width,
    height: height + (showTimes ? 34 : 0),
    padding: [5, page.status.step < 60 ? 26 : 18, showTimes ? 0 : 5, 0],
    legend: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { time: page.status.timed }, y: {} },
    cursor: { y: false, points: { size: 5 } },
    series: [{}],
    axes: [
      { ...axis, size: showTimes ? 34 : 0, gap: 6, space: 72, lineGap: 1.2, values: times },
      { ...axis, size: gutter(), space: 22, values: (_, splits) => splits.map((value) => figure(value)) },
    ],
    hooks: { drawClear: [], draw: [], setCursor: [] },
  };
}

// A value between two gaps has no line, so it gets a point.
function line(name, more = {}) {
  const lone = (chart, series) => {
    const values = chart.data[series];
    return values.flatMap((value, i) => (value != null && values[i - 1] == null && values[i + 1] == null ? [i] : []));
  };
  return { stroke: colour(name), width: 1.25, points: { show: false, filter: lone, size: 3, fill: colour(name) }, ...more };
}

const unseen = { stroke: "transparent", width: 0, points: { show: false } };

// Fills the stretch from `from` to `to`, at least two pixels wide so that a single row shows.
function shade(chart, from, to, fillStyle, top = chart.bbox.top, height = chart.bbox.height, least = 2) {
  const { left, width } = chart.bbox;
  let [start, end] = [chart.valToPos(from, "x", true), chart.valToPos(to, "x", true)];
  if (end < left || start > left + width) return;
  const lack = Math.max(0, least * uPlot.pxRatio - (end - start)) / 2;
  [start, end] = [Math.max(start - lack, left), Math.min(end + lack, left + width)];
  chart.ctx.save();
  chart.ctx.fillStyle = fillStyle;
  chart.ctx.fillRect(start, top, end - start, height);
  chart.ctx.restore();
}

// A row's point stands at its start, so what is shaded is moved back by half a row to hold it.
function drawnSpan(incident) {
  return spanOf(incident).map((x) => x - (page.status.step ?? 1) / 2);
}

function labelRows(chart, names, room) {
  const { ctx, bbox } = chart;
  ctx.save();
  Object.assign(ctx, { font: `${10 * uPlot.pxRatio}px system-ui, sans-serif`, textAlign: "right", textBaseline: "middle", fillStyle: colour("quiet") });
  names.forEach((name, row) => {
    let label = name.slice(0, 40);
    while (ctx.measureText(label === name ? name : `${label}…`).width > (room - 6) * uPlot.pxRatio) label = label.slice(0, -1);
    ctx.fillText(label === name ? name : `${label}…`, bbox.left - 5 * uPlot.pxRatio, bbox.top + ((row + 0.5) * bbox.height) / names.length);
  });
  ctx.restore();
}

// For a chart that draws named rows of its own.
function rowOptions(width, names, showTimes, room = gutter()) {
  const options = baseOptions(width, names.length * HEAT_ROW + (showTimes ? 5 : 10), showTimes);
  options.scales.y = { range: [0, 1] };
  options.axes[1] = { size: room, grid: { show: false }, ticks: { show: false }, values: () => [] };
  options.series.push({ paths: () => null, points: { show: false } });
  options.cursor.points = { show: false };
  options.hooks.draw.push((chart) => labelRows(chart, names, room));
  return options;
}

// Scores have long tails, so their axis is linear up to about the threshold and logarithmic beyond.
function squeezedScale(lane) {
  const sizes = (values) => values.filter((value) => value).map(Math.abs).sort((a, b) => a - b);
  const known = sizes(lane.threshold).length ? sizes(lane.threshold) : sizes(lane.score);
  const knee = (known[known.length >> 1] ?? 1) / 2;
  const [fwd, bwd] = [(value) => Math.asinh(value / knee), (value) => knee * Math.sinh(value)];
  const range = (_, min, max) => {
    if (min == null) return [0, 1];
    const room = (fwd(max) - fwd(min)) * 0.04 || 0.5;
    return [min >= 0 && min < max / 4 ? 0 : bwd(fwd(min) - room), bwd(fwd(max) + room)];
  };
  const splits = (chart, _, min, max) => {
    const count = Math.max(1, Math.floor(chart.bbox.height / uPlot.pxRatio / 26));
    const at = (i) => bwd(fwd(min) + ((fwd(max) - fwd(min)) * i * 0.88) / count);
    const digits = max - min < Math.abs(max) / 2 ? 3 : max > 20 * knee ? 1 : 2;
    const ticks = Array.from({ length: count + 1 }, (_, i) => Number(at(i).toPrecision(digits)));
    return [...new Set(ticks)].filter((tick) => tick >= min && tick <= max);
  };
  return { scale: { distr: 100, fwd, bwd, range }, splits };
}

function captioned(name, note) {
  return element("div", {}, element("div", { class: "caption" }, element("b", { title: name }, name), note));
}

// Puts new charts in place of a holder's old ones, without letting the page jump in between.
function redraw(holder, draw) {
  const width = holder.clientWidth;
  holder.style.minHeight = `${holder.clientHeight}px`;
  for (const chart of holder.charts ?? []) chart.destroy();
  holder.replaceChildren();
  holder.charts = [];
  if (width) draw(width);
  queueMicrotask(() => (holder.style.minHeight = ""));
  queueMicrotask(() => showAsText(holder));
}

// The text form of a chart: the points on view, or where they are too many, the highest of each run of them.
function pointsAsText(chart, labels) {
  const [x, ...lines] = chart.data;
  const { min, max } = chart.scales.x;
  const shown = x.flatMap((at, i) => (at >= min && at <= max ? [i] : []));
  const width = Math.ceil(shown.length / MOST_TEXT_ROWS);
  const main = lines[Math.max(labels.findIndex((label) => /Value|Highest|Score/.test(label)), 0)];
  const picks = Array.from({ length: width && Math.ceil(shown.length / width) }, (_, run) =>
    shown.slice(run * width, (run + 1) * width).reduce((best, i) => ((main[i] ?? -Infinity) > (main[best] ?? -Infinity) ? i : best)));
  const headings = [width > 1 ? `The highest of each ${whole(width)} points` : "When", ...labels];
  return [headings, picks.map((i) => [when(x[i]), ...labels.map((_, at) => figure(lines[at][i]))]), labels.map((_, at) => at + 1)];
}

// `asText` gives the arguments of `table`.
function plotted(name, options, data, box) {
  const chart = new uPlot(options, data, box);
  Object.assign(chart, { name, asText: options.asText ?? (() => pointsAsText(chart, options.labels)) });
  chart.root.setAttribute("role", "img");
  chart.root.setAttribute("aria-label", `Chart of ${name}. Its figures follow as a table.`);
  return chart;
}

function showAsText(holder) {
  const details = document.querySelector(`.as-text[data-of="${holder.id}"]`);
  details.hidden = !holder.charts?.length;
  if (details.hidden || !details.open) return;
  const tables = holder.charts.map((chart) => [chart.name, chart.asText()]);
  fill(details.lastChild, tables, () => tables.flatMap(([name, parts]) => [element("h3", {}, name), table(...parts)]));
}

for (const details of document.querySelectorAll(".as-text")) details.addEventListener("toggle", () => showAsText(byId(details.dataset.of)));
