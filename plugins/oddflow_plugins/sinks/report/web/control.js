// Acknowledging, muting and teaching, and the list of what has been said.

// The token stays in memory only, so it is asked for again after a reload.
const control = { token: null };
const orderTime = (text) => `${when(position(text), true)} UTC`;
const acknowledgementOf = (incident) => page.orders.acknowledged.find(({ id }) => id === incident.id);
const lessonOf = (incident) => page.orders.expected.find((lesson) => lesson.incident === incident.id);
const scopeOf = (mute) => [...(mute.series ?? []), ...(mute.hosts ?? []), ...(mute.kinds ?? [])].join(", ") || "everything";

function say(text, tone = "ok") {
  Object.assign(byId("said"), { textContent: text, className: tone });
  clearTimeout(byId("said").timer);
  byId("said").timer = setTimeout(() => (byId("said").textContent = ""), tone === "ok" ? 4000 : 15000);
}

// Gives the form's values, or null if it was cancelled.
function askIn(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () =>
    resolve(dialog.returnValue ? Object.fromEntries(new FormData(dialog.querySelector("form"))) : null), { once: true }));
}

async function change(method, path, done, body = {}) {
  const headers = { "Content-Type": "application/json", ...(control.token && { Authorization: `Bearer ${control.token}` }) };
  const answer = await request(`api/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => null);
  if (!answer) return say("The service did not answer. Look whether it was done, and try again.", "critical");
  const text = await answer.text();
  if (answer.status === 403 && text.includes("control token")) {
    control.token = (await askIn(byId("token-dialog")))?.token;
    byId("token-dialog").querySelector("form").reset();
    return control.token && change(method, path, done, body);
  }
  if (!answer.ok) return say(text, "critical");
  await update();
  say(done);
}

// In a mute, * and ? stand for any text. A name that has a * of its own is matched by a ? in that place.
async function askMute({ series = [], hosts = [], kinds = [] }) {
  const form = byId("mute-dialog").querySelector("form");
  const lists = { series: series.map((name) => name.replaceAll("*", "?")), hosts, kinds };
  form.reset();
  for (const [key, names] of Object.entries(lists)) form.elements[key].value = names.join("\n");
  const given = await askIn(byId("mute-dialog"));
  if (!given) return;
  const body = { duration: given.duration, comment: given.comment || null };
  for (const key of Object.keys(lists)) {
    const names = given[key].split(/\r?\n/).filter((name) => name.trim());
    if (names.length) body[key] = key === "series" ? names : names.map((name) => name.trim());
  }
  if (scopeOf(body) === "everything" && !confirm("This mutes every incident. Go on?")) return;
  change("POST", "mutes", `Muted ${scopeOf(body)} for ${given.duration}.`, body);
}

// Its main subjects, as a rule names them.
function scopeFor({ subjects, contributors, kind }) {
  const [first] = subjects;
  if (!first) return contributors.length ? { series: [contributors[0].column] } : { kinds: [kind] };
  const names = subjects.filter(({ field, role }) => field === first.field && role === first.role).map(({ value }) => value);
  return /_ip$|_prefix$/.test(first.field) ? { hosts: names } : { series: names };
}

function controlButtons(incident) {
  const toggle = (action, on, text, title) => element("button", {
    "aria-pressed": on, title: on ? "Undo" : title,
    click: () => change(on ? "DELETE" : "POST", `incidents/${incident.id}/${action}`, on ? "Undone." : `Marked as ${text.toLowerCase()}.`),
  }, on ? `${text} ✓` : capital(action));
  return !page.status.control ? [] : [
    toggle("acknowledge", Boolean(acknowledgementOf(incident)), "Acknowledged", "Say that it is being seen to"),
    element("button", { title: "Keep these from paging for a while", click: () => askMute(scopeFor(incident)) }, "Mute…"),
    ...page.orders.mutes.filter(({ id }) => isOpen(incident) && incident.details.mutes?.includes(id))
      .map((mute) => undoButton("mutes", mute, `Unmute ${scopeOf(mute).length > 30 ? `${scopeOf(mute).slice(0, 29)}…` : scopeOf(mute)}`)),
    toggle("expected", Boolean(lessonOf(incident)), "Expected", "Do not page for these at this size or less. A lasting change becomes the new normal"),
  ];
}

function undoButton(sort, { id }, text) {
  return page.status.control ? element("button", { "data-key": id, click: () => change("DELETE", `${sort}/${id}`, "Undone.") }, text) : "";
}

// What operators have said of it, and the rows of any stage's table that carry its id.
function actionsOn(incident) {
  const { mutes = [], expected = [] } = incident.details;
  const [seen, taught] = [acknowledgementOf(incident), lessonOf(incident)];
  const noted = ({ comment }) => (comment ? ` (${comment})` : "");
  const published = Object.entries(page.status.tables).flatMap(([title, rows]) => rows.filter((row) => row.incident === incident.id)
    .map(({ incident: _, time, ...rest }) => `${title}${ISO_TIME.test(time) ? ` at ${orderTime(time)}` : ""}: ${plain(Object.values(rest))}`));
  return [
    ...(seen ? [`Acknowledged at ${orderTime(seen.created)}${noted(seen)}.`] : []),
    ...(taught ? [`Marked as expected at ${orderTime(taught.created)}${noted(taught)}.`] : []),
    ...page.orders.expected.filter((lesson) => lesson !== taught && expected.includes(lesson.id))
      .map((lesson) => `Expected, as taught at ${orderTime(lesson.created)} by: ${lesson.summary}${noted(lesson)}`),
    ...page.orders.mutes.filter(({ id }) => mutes.includes(id))
      .map((mute) => `Muted at ${orderTime(mute.created)}, until ${orderTime(mute.end)}${noted(mute)}.`),
    ...published,
  ];
}

function showOrders() {
  const { now = Infinity } = page.status;
  const stand = (mute) => (position(mute.end) <= now ? "ended" : position(mute.start) > now ? "to come" : "in force");
  const newest = (entries) => [...entries].reverse();
  const all = newest(page.orders.mutes);
  const mutes = served ? [...all.filter((mute) => stand(mute) !== "ended"), ...all.filter((mute) => stand(mute) === "ended").slice(0, 5)] : all;
  const lessons = newest(page.orders.expected);
  const inForce = served ? mutes.filter((mute) => stand(mute) === "in force").length : 0;
  Object.assign(byId("to-orders"), { hidden: !inForce, textContent: `${counted(inForce, "mute")} in force` });
  byId("orders").hidden = !mutes.length && !lessons.length && !page.status.control;
  fill(byId("orders"), [mutes, mutes.map(stand), lessons, page.status.control], () => [
    titled("Mutes and lessons", quiet(mutes.length || lessons.length ? "" : "none so far"),
      element("span", { class: "segments" }, ...(page.status.control ? [element("button", { click: () => askMute({}) }, "New mute…")] : []))),
    ...(mutes.length ? [table(["Muted", "", "From", "Until", "Made", "Comment"], mutes.map((mute) => [
      scopeOf(mute), undoButton("mutes", mute, stand(mute) === "ended" ? "Remove" : "Unmute"), orderTime(mute.start),
      orderTime(mute.end) + (served ? `, ${stand(mute)}` : ""), orderTime(mute.created), mute.comment ?? "",
    ]))] : []),
    ...(lessons.length ? [table(["Expected", "", "Taught", "Comment"], lessons.map((lesson) =>
      [lesson.summary, undoButton("expected", lesson, "Forget"), orderTime(lesson.created), lesson.comment ?? ""]))] : []),
  ]);
}

byId("to-orders").addEventListener("click", () => byId("orders").scrollIntoView());
for (const button of document.querySelectorAll("dialog [type=button]")) button.addEventListener("click", () => button.closest("dialog").close());
