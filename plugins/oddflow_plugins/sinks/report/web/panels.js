// The header, the banners, and the small tables: top hosts, what stages publish, losses and notes.

// A stage may count anything, so only what is known to be harmless is left out of the losses.
const HARMLESS = /^(flows|records|datagrams|bytes_sent|new_series|dropped_series|exporter_restarts|sets_(ahead_of_template|decoded_late)|flows_exported_twice|counter_samples_ignored|counter_(wraps|resets))$/;
const ISO_TIME = /^\d{4}-\d\d-\d\dT[\d:.]+Z$/;
const TOP_HOSTS = "Top hosts";
const HOST_TABLES = [TOP_HOSTS, "Top sources"];
const STALE_SECONDS = 60;
const TROUBLES = ["stuck", "failing"];
const panels = { measure: null };
const isRecords = (value) => Array.isArray(value) && value.length > 0 && value.every((item) => item?.constructor === Object);
const titled = (title, ...rest) => element("div", { class: "bar" }, element("h2", {}, title), ...rest);

function plain(value) {
  if (value === null || typeof value !== "object") {
    return typeof value === "number" && !(Number.isInteger(value) && value < 1e6) ? figure(value) : String(value ?? "–");
  }
  return Array.isArray(value) ? value.map(plain).join(", ")
    : Object.entries(value).map(([key, item]) => `${key} ${plain(item)}`).join("; ");
}

function recordTable(records) {
  const keys = [...new Set(records.flatMap(Object.keys))];
  // Next to the name, where a narrow screen shows it.
  if (keys.includes("status")) keys.splice(1, 0, ...keys.splice(keys.indexOf("status"), 1));
  const cell = (key, value) => {
    if (key === "status") return element("span", { class: value === "ok" ? "ok" : TROUBLES.includes(value) ? "critical" : "warning" }, dot(), plain(value));
    if (typeof value === "number" && !/port|incident/.test(key)) return Number.isInteger(value) && !key.endsWith("/s") ? whole(value) : figure(value);
    if (!ISO_TIME.test(value) || Number.isNaN(position(value))) return plain(value);
    return served ? `${duration(page.status.now - position(value))} ago` : when(position(value), true);
  };
  const numbers = keys.flatMap((key, at) => (records.some((record) => typeof record[key] === "number") ? [at] : []));
  return table(keys, records.map((record) => keys.map((key) => cell(key, record[key]))), numbers);
}

// A service is judged by what is open now, a finished run by all that it found.
function overallState() {
  const { following, rows } = page.status;
  const open = (tone) => page.incidents.filter((incident) => isOpen(incident) && toneOf(incident) === tone).length;
  const [critical, warning] = ["critical", "warning"].map(following ? open : (tone) => totals()[tone]);
  if (served && page.status.tables.Stuck) return ["critical", "Stuck", 0];
  const parts = [...(critical ? [`${whole(critical)} critical`] : []), ...(warning ? [counted(warning, "warning")] : [])];
  if (parts.length) return [critical ? "critical" : "warning", `${following ? "Open: " : ""}${parts.join(", ")}`, critical + warning];
  if (following && open("recovering")) return ["ok", `${whole(open("recovering"))} recovering`, 0];
  if (!rows.ok) return ["info", following ? "Warming up" : "No row was scored", 0];
  return ["ok", following && !open("muted") ? "All quiet" : "Nothing that would page", 0];
}

function showState(tone, text) {
  byId("state").className = tone;
  fill(byId("state"), text, () => [dot(), text]);
}

function showHeader() {
  const { title, manifest, columns, timed, idle } = page.status;
  const [tone, text, count] = overallState();
  const facts = [];
  if (served) facts.push(idle == null ? "Live" : `Live, last row ${duration(idle)} ago`);
  if (page.timeline) {
    const [first, last] = [when(page.timeline.x[0]), when(page.timeline.end)];
    facts.push((served ? `since ${first}` : `${first} to ${last}`) + (timed ? " UTC" : ""), `${whole(columns)} series`);
  }
  document.title = `${served && count ? `(${count}) ` : ""}${title}: oddflow`;
  fill(byId("title"), title, () => [title]);
  const parts = [...facts, `manifest ${manifest}`].map((fact, at) => (at ? ` · ${fact}` : fact));
  fill(byId("subtitle"), parts, () => parts);
  showState(tone, text);
}

function showBanners() {
  const { following, rows, warmup, step, timed } = page.status;
  const left = warmup - rows.warmup;
  const wait = timed && step ? `, about ${duration(left * step)} to go` : "";
  const hosts = TOP_HOSTS in page.status.tables ? " Single hosts are watched already." : "";
  const text = `Learning what is normal: ${whole(rows.warmup)} of ${counted(warmup, "row")}${wait}.${hosts}`;
  const warming = following && !rows.ok && left > 0;
  const troubles = Object.entries(served ? page.status.tables : {}).flatMap(([title, some]) => some.filter(({ status }) => TROUBLES.includes(status))
    .map((row) => (title === "Stuck" ? `${row.stage} has held detection up for ${duration(row.seconds)}.` : `${title} is failing: ${row.reason ?? ""}`)));
  fill(byId("banners"), [warming && text, troubles], () => [
    ...troubles.map((trouble) => element("div", { class: "card critical" }, trouble)),
    ...(warming ? [element("div", { id: "warmup", class: "card" }, text, meter(rows.warmup / warmup))] : []),
  ]);
}

function showLost(seconds) {
  const text = `The service has not answered for ${duration(seconds)}. This page shows what it last said, and keeps trying.`;
  showState("critical", "No connection");
  document.title = "No connection: oddflow";
  fill(byId("banners"), text, () => [element("div", { id: "lost", class: "card critical" }, text)]);
}

// A detector that follows hosts knows them sooner than the bins do, but it knows only the present.
function showHosts() {
  const { hosts, following, tables, ages, idle } = page.status;
  if (following && isRecords(tables[TOP_HOSTS])) {
    byId("hosts").hidden = false;
    const age = ages?.[TOP_HOSTS] ?? 0;
    const note = !served ? "when this file was written" : age < STALE_SECONDS ? `in about the last minute${age < 10 ? "" : `, as of ${duration(age)} ago`}`
      : `no traffic for ${duration(age)}`;
    const lists = age < STALE_SECONDS ? HOST_TABLES.map((title) => tables[title]).filter(isRecords) : [];
    return fill(byId("hosts"), [lists, note], () => [titled(TOP_HOSTS, quiet(note)), element("div", { class: "sides" }, ...lists.map(recordTable))]);
  }
  const measures = Object.keys(hosts).filter((name) => Object.values(hosts[name]).some((some) => some.length));
  const measure = measures.includes(panels.measure) ? panels.measure : measures[0];
  byId("hosts").hidden = !measure;
  if (!measure) return;
  const { unit, scaled } = measureOf(measure);
  const most = Math.max(...Object.values(hosts[measure]).flat().map(([, amount]) => amount));
  const side = ([field, some]) => table([field === "dst_ip" ? "To" : "From", "", ""],
    some.map(([address, amount]) => [address, meter(amount / most), figure(scaled(amount), unit)]), [2]);
  const choose = (name) => {
    panels.measure = name;
    showHosts();
  };
  fill(byId("hosts"), [hosts, measure, idle && duration(idle)], () => [
    titled(TOP_HOSTS, quiet(following ? `in the last bin${idle ? `, which came ${duration(idle)} ago` : ""}` : "each in its busiest bin"),
      element("span", { class: "segments" }, ...segments(measures.map((name) => [name === "bytes" ? "Bits" : capital(name), name]), measure, choose))),
    element("div", { class: "sides" }, ...Object.entries(hosts[measure]).map(side)),
  ]);
}

function showTables() {
  const { tables, now } = page.status;
  const filled = Object.entries(tables).filter(([title, rows]) => ![...HOST_TABLES, "Stuck"].includes(title) && isRecords(rows));
  fill(byId("tables"), [filled, Math.floor(now)], () =>
    filled.map(([title, rows]) => element("section", { class: "card" }, titled(title), recordTable(rows))));
}

function showCounts() {
  const { counts, notices, rows, alarms, following } = page.status;
  const words = (name) => name.replaceAll("_", " ");
  const losses = counts.filter(([, name]) => !HARMLESS.test(name));
  byId("to-dropped").hidden = !losses.length;
  byId("dropped").hidden = !losses.length && !following;
  fill(byId("dropped"), losses, () => !losses.length ? [titled("Dropped or repaired", quiet("nothing since the start"))] : [
    titled("Dropped or repaired", quiet("since the start")),
    table(["What", "Where", "Count"], losses.map(([stage, name, count]) => [capital(words(name)), stage, whole(count)]), [2]),
  ]);
  const share = rows.ok ? `, of which ${figure((100 * alarms) / rows.ok)}% alarm` : "";
  const notes = [
    `${counted(rows.ok, "row")} scored${share}; ${whole(rows.warmup)} of warm-up and ${whole(rows.missing)} missing.`,
    ...notices,
    ...counts.filter((one) => !losses.includes(one)).map(([stage, name, count]) => `${stage}: ${words(name)}: ${whole(count)}`),
  ];
  byId("notices").hidden = false;
  byId("to-notices").hidden = !notices.length;
  byId("to-notices").textContent = counted(notices.length, "notice");
  fill(byId("notices").querySelector("ul"), notes, () => notes.map((text) => element("li", {}, text)));
}

function showPanels() {
  for (const show of [showHeader, showBanners, showHosts, showTables, showCounts, showOrders]) show();
}

byId("to-dropped").addEventListener("click", () => byId("dropped").scrollIntoView());
byId("to-notices").addEventListener("click", () => {
  byId("notices").open = true;
  byId("notices").scrollIntoView();
});
