// The buttons that steer an experiment, the form that creates one, and the record of what happened.
"use strict";

// A change that cannot be taken back asks first, in its own place.
let asking = null;

function button(label, action, question) {
  const node = Object.assign(el("button", "", label), { type: "button" });
  node.onclick = question ? () => { asking = { question, label, action }; refreshNow(); } : action;
  return node;
}

function field(label, name, value, hint = "") {
  return el("label", "", el("span", "soft", label), Object.assign(el("input"), { name, defaultValue: value, placeholder: hint }));
}

async function send(name, method, body) {
  asking = null;
  try {
    await fetchJson(`v1/experiments/${encodeURIComponent(name)}`, { method, body: JSON.stringify(body) });
    byId("refusal").textContent = "";
    return true;
  } catch (error) {
    byId("refusal").textContent = error.status ? error.message : "The service does not answer.";
    return false;
  } finally {
    refreshNow();
  }
}

function stateLine({ status, serving, phases }) {
  const entering = status.state === "running" && !serving;
  const parts = [
    codeTitle(status.state) + (entering ? `, with ${+(100 * status.exposure).toPrecision(4)}% of the new users entering` : ""),
    serving && status.phase === phases && status.state !== "archived" && `Everyone gets ${serving}`,
    status.dropped.length > 0 && `Dropped: ${status.dropped.join(", ")}`,
  ];
  const links = Array.from({ length: phases > 1 ? phases : 0 }, (_, i) => {
    const link = el(i + 1 === status.phase ? "b" : "a", "phase", `Phase ${i + 1}`);
    if (location.protocol.startsWith("http")) link.href = `?experiment=${encodeURIComponent(status.experiment)}${i + 1 < phases ? `&phase=${i + 1}` : ""}`;
    return link;
  });
  return el("p", "", el("b", "", `${parts.filter(Boolean).join(". ")}. `), ...links);
}

function rampForm(status, patch) {
  const form = el("form", "ramp", field("Exposure in %", "exposure", +(100 * status.exposure).toPrecision(4)), el("button", "", "Ramp"));
  Object.assign(form.elements.exposure, { type: "number", min: 0, max: 100, step: "any", required: true });
  form.onsubmit = (event) => {
    event.preventDefault();
    patch({ exposure: form.elements.exposure.value / 100 })();
  };
  return form;
}

function actions({ status, overview, serving, rollout }) {
  const patch = (body) => () => send(status.experiment, "PATCH", body);
  if (asking) {
    return [el("span", "", asking.question), button(`Yes: ${asking.label}`, asking.action), button("Cancel", () => { asking = null; refreshNow(); })];
  }
  const going = ["running", "paused"].includes(status.state);
  const control = status.control ?? status.arms[0].name;
  const arms = status.arms.map(({ name }) => name).filter((name) => !status.dropped.includes(name));
  const advised = ["ship", "keep"].includes(overview.action) && overview.arm;
  // With many arms, only those that there is a reason to act on get buttons.
  const offered = arms.filter((arm) => arms.length <= 6 || [advised, control, overview.arm].includes(arm));
  const ship = (arm) => {
    const node = button(`Ship ${arm}`, patch({ serve: arm }), `Give everyone ${arm}${arm === advised ? "" : ", which is not the answer above"}?`);
    if (arm === advised && (rollout === "manual" || !going)) node.className = "advised";
    return node;
  };
  return [
    status.state === "running" && button("Pause", patch({ state: "paused" })),
    status.state === "paused" && button("Resume", patch({ state: "running" })),
    going && rampForm(status, patch),
    ...offered.filter((arm) => going && arm !== control).map((arm) => button(`Drop ${arm}`, patch({ drop: [arm] }), `Take ${arm} out for good, and give its users ${control}?`)),
    ...offered.filter((arm) => status.state !== "archived" && arm !== serving).map(ship),
    going && status.serve && button("Undo the rollout", patch({ serve: null })),
    going && button("End", patch({ state: "ended" }), `Stop counting for good, and give everyone ${serving ?? control}?`),
    status.state === "ended" && button("Archive", patch({ state: "archived" }), "Take its flag away? Your code must no longer ask for it."),
    status.state === "archived" && button("Restore", patch({ state: "ended" })),
  ];
}

function steeringCard(data, steers) {
  if (data.phases === undefined) return [];
  const present = data.status.phase === data.phases;
  return [stateLine(data), steers && present && el("div", "actions", ...actions(data))];
}

function recordTable(record = []) {
  const rows = record.toReversed().map((entry) => [el("span", "", `${formatTime(entry.time)} UTC`), el("span", entry.type === "stop" || entry.type === "hold" ? "remark bad" : "", entry.text), entry.by]);
  return rows.length ? [el("h2", "", "What has happened"), table(["When", "What", "By"], rows)] : [];
}

// The chart's marks, for the changes that were made to this phase.
function recordMarks(status, record = []) {
  const offset = status.time ? wallMillis(status.time) - Date.parse(status.time) : 0;
  return record
    .filter(({ type, phase }) => phase === status.phase && !["created", "phase", "decision", "refusal", "settings"].includes(type))
    .map(({ type, time, events, text }) => ({
      label: type === "state" ? text.split(".")[0].toLowerCase() : type,
      events,
      time: new Date(Date.parse(time) + offset).toISOString().slice(0, 19),
    }));
}

function creationForm() {
  const form = el(
    "form", "creation",
    field("Name", "title", "", "checkout"),
    field("Arms, the control first", "arms", "", "control, one-click"),
    field("How long it runs: 2w, 4w, or a number of users", "duration", "4w"),
    field("How long a conversion may take", "window", "1h"),
    field("Time zone", "zone", Intl.DateTimeFormat().resolvedOptions().timeZone),
    el("button", "", "Create"),
  );
  for (const input of form.querySelectorAll("input")) input.required = true;
  form.onsubmit = async (event) => {
    event.preventDefault();
    const { title, arms, duration, window: wait, zone } = Object.fromEntries(new FormData(form));
    const names = arms.split(",").map((arm) => arm.trim());
    const name = title.trim();
    if ((await ask(`v1/experiments/${encodeURIComponent(name)}`)).ok) {
      byId("refusal").textContent = "An experiment has that name already.";
      return;
    }
    const digits = duration.replace(/[\s,_]/g, "");
    const length = /^\d+$/.test(digits) ? { duration: Number(digits) } : { duration: duration.trim(), calendar: { timezone: zone } };
    const created = await send(name, "PUT", {
      arms: names, control: names[0], metric: "conversion", ...length, reward_range: [0, 1], out_of_range: "cap",
      service: { attribution_window: wait, rollout: "manual" },
    });
    if (created) location.search = `?experiment=${encodeURIComponent(name)}`;
  };
  return [el("details", "", el("summary", "", "New experiment"), form, el("p", "soft", "This tests a conversion rate. For anything else, use pslb init and pslb put."))];
}
