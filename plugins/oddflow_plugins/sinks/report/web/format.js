// Numbers, times and elements. Text from the data enters the page only through `element`, as text.
"use strict";

// What the page shows: `status`, `timeline`, `incidents`, `orders` and `series`. A file has `closeups` and `cells` too.
const embedded = parse(document.getElementById("data").textContent);
const page = embedded ?? { status: null, timeline: null, incidents: [], closeups: {}, series: [] };
const served = embedded === null;
const narrow = matchMedia("(max-width: 900px)");
const byId = (id) => document.getElementById(id);

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") made[`on${name}`] = value;
    else made.setAttribute(name, value);
  }
  made.append(...children);
  return made;
}

// Builds the children anew if `source` has changed.
function fill(holder, source, build) {
  const text = JSON.stringify(source);
  if (holder.builtFrom === text) return;
  holder.builtFrom = text;
  patch(holder, build().map((child) => (typeof child === "string" ? new Text(child) : child)));
}

// Changes the children in place, so that focus, selected text and scrolling outlast an update. Elements
// with different `data-key`s are different things: a button never comes to mean another while in focus.
function patch(holder, wanted) {
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const old of holder.childNodes) spare.set(keyOf(old), [...(spare.get(keyOf(old)) ?? []), old]);
  const children = wanted.map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    if (old && old !== node) copyInto(old, node);
    return old ?? node;
  });
  for (const old of [...spare.values()].flat()) old.remove();
  const focused = document.activeElement;
  children.forEach((child, at) => holder.childNodes[at] === child || holder.insertBefore(child, holder.childNodes[at] ?? null));
  if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
}

function copyInto(old, node) {
  if (node instanceof Text) {
    // Only the end that differs, since a selection lasts in the rest.
    let same = 0;
    while (same < node.length && old.data[same] === node.data[same]) same++;
    return old.replaceData(same, old.length - same, node.data.slice(same));
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  old.onclick = node.onclick;
  patch(old, [...node.childNodes]);
}

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

function parse(text) {
  return JSON.parse(text, (_, value) => {
    if (!value || typeof value.packed !== "string" || typeof value.bytes !== "string") return value;
    const bytes = bytesOf(value.bytes);
    const numbers = new (value.packed === "f8" ? Float64Array : Float32Array)(bytes.buffer);
    return Array.from(numbers, (number) => (Number.isNaN(number) ? null : number));
  });
}

const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en").format;
const quiet = (...children) => element("span", { class: "quiet" }, ...children);
const dot = () => element("i", { class: "dot" });
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const swatch = (name, text) => [" ", element("span", { class: "keyed" }, element("i", { style: `background:var(--${name})` }), text)];
const meter = (share) => element("div", { class: "meter" }, element("i", { style: `width:${100 * share}%` }));

function figure(value, unit = "") {
  if (value == null) return "–";
  const size = Math.abs(Number(value.toPrecision(3)));
  const space = unit ? " " : "";
  if (size >= 1e18 || (size > 0 && size < 1e-3)) return value.toExponential(1) + space + unit;
  const power = size < 1e3 ? 0 : Math.floor(Math.log10(size) / 3);
  const prefix = ["", "k", "M", "G", "T", "P"][power];
  return compact.format(value / 1000 ** power) + (unit === "b/s" ? space + prefix : prefix + space) + unit;
}

// A bin's bytes, packets or flows are shown as a rate. Any other series keeps its own unit.
function measureOf(name) {
  const { gives, step } = page.status;
  const unit = new Map([["bytes", "b/s"], ["packets", "packets/s"], ["flows", "flows/s"]]).get(name.split("/").at(-1));
  if (gives !== "records" || !unit || !step) return { unit: seriesCalled(name)?.unit === "b/s" ? "b/s" : "", scaled: (value) => value };
  const factor = (unit === "b/s" ? 8 : 1) / step;
  return { unit, scaled: (value) => (value == null ? null : value * factor) };
}

function position(moment) {
  return typeof moment === "number" ? moment : Date.parse(moment) / 1000;
}

function when(x, timed = page.status.timed) {
  if (!timed) return `row ${whole(x)}`;
  const text = new Date(Math.round(x * 1000)).toISOString();
  return text.replace("T", " ").replace(page.status.step < 1 ? /(\.000)?Z$/ : /(:00\.000|\.\d+)Z$/, "");
}

function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  const total = Math.max(Math.round(seconds), 0);
  const at = units.findIndex(([size]) => total >= size);
  if (at < 0) return "0 s";
  const [[size, name], next] = [units[at], units[at + 1]];
  const rest = next && total < 10 * size ? Math.floor((total % size) / next[0]) : 0;
  return `${Math.floor(total / size)} ${name}${rest ? ` ${rest} ${next[1]}` : ""}`;
}

// `rows` are lists of texts or elements. A column is set to the right if its place is among `numbers`.
function table(headings, rows, numbers = [], attributes = {}) {
  const cells = (tag, row) => element("tr", {}, ...row.map((content, at) =>
    element(tag, numbers.includes(at) ? { class: "number" } : {}, content)));
  const body = element("tbody", {}, ...rows.map((row) => cells("td", row)));
  return element("div", { class: "scroll" }, element("table", attributes, element("thead", {}, cells("th", headings)), body));
}

function segments(choices, current, choose) {
  return choices.map(([text, value]) =>
    element("button", { "aria-pressed": value === current, click: () => choose(value) }, text));
}

// What an incident is called, and where it stands.
const isOpen = (incident) => incident.state === "open";
const isRecovering = (incident) => isOpen(incident) && incident.details.recovering === true;
const gradeOf = (incident) => (incident.muted ? "muted" : incident.severity);
const toneOf = (incident) => (isRecovering(incident) && !incident.muted ? "recovering" : gradeOf(incident));
const startOf = (incident) => when(position(incident.start), typeof incident.start === "string");

function summaryOf(incident) {
  const first = incident.contributors[0];
  return incident.summary || (first ? `${first.column} is ${figure(first.observed)}, expected ${figure(first.expected)}` : "Anomaly");
}

// An incident that is made of rows lasts until its last row's end. One that is made of records has exact times.
function spanOf(incident) {
  const [start, end] = [position(incident.start), position(incident.end)];
  const step = page.status.step ?? 1;
  const ofRows = page.status.gives !== "records" || [start, end].every((x) => Math.abs(x - Math.round(x / step) * step) < 1e-4);
  return [start, end + (ofRows ? step : 0)];
}

// A summary may say how long its main series was away. A second, different length would only confuse.
function lengthsOf(incident) {
  const length = lengthOf(incident);
  return /\bfor [\d.,]+ ?(s|min|h|d|days?|rows?)\b/.test(incident.summary) && !incident.summary.includes(`for ${length}`) ? [] : [length];
}

function lengthOf(incident) {
  if (typeof incident.start !== "string") return counted(incident.last_row - incident.first_row + 1, "row");
  const [start, end] = spanOf(incident);
  return end - start < 1 ? "under 1 s" : duration(end - start);
}
