// Renders a status. Text from users only ever becomes text nodes.
"use strict";

const ARM_COLOURS = ["#2563c9", "#e0701a", "#1a936f", "#c13b78", "#7a52c7", "#8c6d1f", "#1596b0", "#c9372c"];
const REGIME_COLOURS = ["#b5a6e0", "#8fcbb0", "#f0c05a", "#d9a0c0", "#9fd3de", "#e6a58c", "#a9bcd8", "#c3c98a"];
const GREY = "#aab2c0";

const byId = (id) => document.getElementById(id);
const count = (n) => n.toLocaleString("en-US");
const percent = (x) => `${(100 * x).toFixed(x > 0 && x < 0.1 ? 1 : 0)}%`;
const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const regimeColour = (id) => (id === null ? GREY : REGIME_COLOURS[id % REGIME_COLOURS.length]);

function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null && child !== false));
  return node;
}

function toned(node, colour) {
  if (colour) node.style.setProperty("--tone", colour);
  return node;
}

const dot = (colour) => toned(el("span", "dot"), colour);

function bar(share, colour) {
  const fill = el("div");
  fill.style.width = `${100 * share}%`;
  return toned(el("div", "bar", fill), colour);
}

function table(headings, rows) {
  const row = (tag, cells) => el("tr", "", ...cells.map((cell) => el(tag, "", ...[cell].flat())));
  return el("div", "scroll", el("table", "", row("th", headings), ...rows.map((cells) => row("td", cells))));
}

// Enough decimals to see a difference of epsilon. Rates are percentages.
function formatter(status) {
  const [scale, unit] = status.metrics[0].rate ? [100, "%"] : [1, ""];
  const digits = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(scale * status.epsilon))));
  return (x) => (x === null ? "–" : (scale * x).toFixed(digits) + unit);
}

// Best first. With many arms, only the best few get a colour and a place in the chart.
function rankedArms(status) {
  const sign = status.goal === "max" ? -1 : 1;
  const key = (arm) => (arm.mean === null ? Number.MAX_VALUE : sign * arm.mean);
  const ranked = status.arms.map((arm, index) => ({ ...arm, index })).sort((a, b) => key(a) - key(b));
  const charted = ranked.slice(0, ARM_COLOURS.length).sort((a, b) => a.index - b.index);
  charted.forEach((arm, place) => (arm.colour = ARM_COLOURS[place]));
  return ranked;
}

const ACTIONS = {
  ship: ["done", "Decided: ship"],
  keep: ["done", "Decided: keep the control"],
  stop: ["held", "Harm shown: stop"],
  fix: ["held", "Held: fix the data"],
  wait: ["open", "Not decided: keep running"],
};

function toneAndLabel(entry, doubtful) {
  const [tone, label] = ACTIONS[entry.recommendation.action];
  if (tone === "open" && entry.state !== "running") return ["idle", entry.state === "paused" ? "Paused" : "Ended with no decision"];
  if (tone === "done" && doubtful) return ["warn", "Decided, but read the warnings"];
  if (tone === "open" && entry.decision?.arm) return [tone, "Waiting for the guardrails"];
  if (tone === "open" && entry.decision) return ["done", "Decided: see the regimes"];
  return entry.events || tone !== "open" ? [tone, label] : ["idle", "Waiting for events"];
}

function badges(entry, doubtful) {
  const [tone, label] = toneAndLabel(entry, doubtful);
  const warnings = entry.warnings.length;
  return [el("span", `badge ${tone}`, label), warnings > 0 && el("span", "badge warn", plural(warnings, "warning"))];
}

const codeTitle = (code) => code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");

function holdLines(status) {
  return [
    el("h1", "", `No answer: ${status.held.map((code) => code.replaceAll("_", " ")).join(", ")}`),
    ...status.warnings.filter(({ code }) => status.held.includes(code)).map(({ message }) => el("p", "cause", message)),
    el("p", "soft cause", `If this is a false alarm, list ${status.held.join(" and ")} under accept_warnings, or pass --accept.`),
  ];
}

function verdictCard(status) {
  const doubtful = status.verdicts[status.target.replace("-", "_")].approximate;
  const { action, headline, reason } = status.recommendation;
  const fact = (label, value) => el("div", "", el("span", "soft", label), el("b", "", value));
  const safeGap = status.verdicts.long_run.safe_gap;
  const rejected = Object.values(status.rejected).reduce((a, b) => a + b, 0);
  const running = action === "wait" && status.state === "running" && !status.decision && status.events > 0;
  return el(
    "div", `card state ${toneAndLabel(status, doubtful)[0]}`,
    el("div", "", ...badges(status, doubtful)),
    ...(status.held.length ? holdLines(status) : [el("h1", "", headline), el("p", "cause", reason)]),
    running && bar(status.progress),
    status.events > 0 && el(
      "div", "facts",
      running && fact("Progress to a decision", percent(status.progress)),
      fact("Events", count(status.events)),
      status.start !== null && fact("Since", formatTime(status.start)),
      status.decision && (status.decision.time
        ? fact("Decided on", formatTime(status.decision.time))
        : fact("Decided at event", count(status.decision.events))),
      running && status.days_left !== null && fact("Time left, very roughly", formatDays(status.days_left)),
      running && safeGap !== null && fact("Safe gap", status.metrics[0].rate ? `${+(100 * safeGap).toPrecision(4)} pp` : String(safeGap)),
      rejected > 0 && fact("Rejected", count(rejected)),
      action !== "fix" && fact("Chance of a wrong answer", `at most ${+(100 * status.delta).toPrecision(3)}%${doubtful ? " (approximate)" : ""}`),
    ),
  );
}

function warningCard({ code, message }) {
  return el("div", "card warning", el("b", "", `${codeTitle(code)}. `), message);
}

function questionCards(status) {
  const target = status.target.replace("-", "_");
  const entries = Object.entries(status.verdicts).sort(([a], [b]) => (b === target) - (a === target));
  return entries.map(([key, verdict]) => {
    const answer = verdict.arm ?? (verdict.progress === 1 ? "See the regimes" : "Still open");
    const remark = verdict.arm && verdict.approximate ? " (approximate)" : "";
    return el(
      "div", "card",
      el("p", "soft", el("b", "", key === target ? "The deciding question" : "For information")),
      el("p", "", verdict.question.replace("epsilon", status.epsilon)),
      el("p", "answer", answer + remark),
      Boolean(verdict.safe_gap) && el(
        "p", "",
        `${verdict.safe_arm} is within ${status.epsilon} of the best in the long run, unless some ${status.calendar?.unit ?? "regime"} `
        + `can put it more than ${verdict.safe_gap} behind${verdict.approximate ? " (approximate)" : ""}.`,
      ),
      el("p", "soft", verdict.note),
    );
  });
}

function timeline(status, dated) {
  if (!status.regimes.length) return [];
  const points = status.changepoints;
  const complete = points.length === status.changepoint_count;
  const starts = [{ event: 1, time: status.start, regime: complete ? 0 : null }, ...points];
  const pieces = starts.map(({ event, time, regime }, i) => {
    const end = starts[i + 1] ?? { event: status.events + 1, time: status.time };
    const piece = toned(el("div"), regimeColour(regime));
    piece.style.flexGrow = dated ? Math.max(wallMillis(end.time) - wallMillis(time), 0) : end.event - event;
    const span = dated ? `${formatTime(time)} to ${formatTime(end.time)}` : `events ${count(event)} to ${count(end.event - 1)}`;
    piece.title = `${regime === null ? "Earlier regimes" : `Regime ${regime}`}: ${span}`;
    return piece;
  });
  const latest = dated && points.length ? `, the latest near ${formatTime(points.at(-1).time)}` : "";
  const caption = `Regimes over the same ${dated ? "dates" : "events"}: ${plural(status.changepoint_count, "change")}${latest}`;
  return [el("div", "strip", ...pieces), el("p", "soft", caption + (complete ? "." : `, the last ${points.length} shown.`))];
}

function armsTable(status, arms) {
  const show = formatter(status);
  const most = Math.max(1, ...arms.map((arm) => arm.events));
  const rows = arms.map((arm) => [
    [dot(arm.colour ?? GREY), arm.name],
    [el("b", "number", show(arm.mean)), arm.mean !== null && el("p", "soft number", `${show(arm.lower)} to ${show(arm.upper)}`)],
    [el("span", "number", count(arm.events)), bar(arm.events / most, arm.colour ?? GREY)],
    el("span", "number", percent(arm.allocation)),
  ]);
  return [el("h2", "", "Arms and traffic"), table(["Arm", "Mean", "Events", "Test split"], rows)];
}

function regimesTable(status) {
  if (!status.regimes.length) return [el("h2", "", "Regimes"), el("p", "soft", "None so far. They appear as single events arrive, and totals show none.")];
  const show = formatter(status);
  const rows = status.regimes.map((regime) => {
    const colour = regimeColour(regime.id);
    const best = regime.winner ?? regime.best;
    const remark = regime.winner ? ", decided" : "";
    return [
      [dot(colour), `Regime ${regime.id}`, regime.id === status.current_regime && el("p", "soft", "current")],
      [el("span", "number", percent(regime.share) + (regime.rare ? " (rare)" : "")), bar(regime.share, colour)],
      best === null ? "–" : [el("b", "", best), el("p", "soft", `mean ${show(regime.means[best])}${remark}`)],
    ];
  });
  return [el("h2", "", "Regimes"), table(["Regime", "Share of events", "Best arm"], rows)];
}

// Leaves an unchanged part alone, and keeps a changed table where it was scrolled to.
function fill(id, nodes) {
  const part = byId(id);
  const draft = el("div", "", ...nodes);
  if (draft.innerHTML === part.innerHTML) return;
  const scrolled = part.querySelector(".scroll")?.scrollTop;
  part.replaceChildren(...draft.childNodes);
  if (scrolled) part.querySelector(".scroll")?.scrollTo(0, scrolled);
}

function showExperiment(data, steers = false) {
  const { status, history, times, lifts, table: rows, title, notes = [], record } = data;
  const arms = rankedArms(status);
  const compared = status.comparisons.filter(({ metric }) => metric === status.metrics[0].name);
  const byLift = compared.some(({ lift }) => lift !== null) && lifts.at(-1)?.length > 0;
  // Under a chart of lifts, an arm's index is its place among the comparisons.
  const charted = arms
    .map((arm) => (byLift ? { ...arm, index: compared.findIndex((c) => c.arm === arm.name) } : arm))
    .filter((arm) => arm.colour && arm.index >= 0);
  // An experiment whose first events had no times keeps counting in events.
  const dated = status.start !== null && status.time > status.start && times.every(Boolean)
    && status.changepoints.every((point) => point.time);
  byId("title").textContent = title ?? status.experiment;
  document.title = `${title ?? status.experiment} · pslb`;
  byId("experiment").hidden = false;
  byId("chart-card").hidden = !status.events;
  fill("verdict", [verdictCard(status)]);
  fill("steering", steeringCard(data, steers));
  fill("record", recordTable(record));
  fill("setup", firstSteps(status));
  fill("comparisons", comparisonsTable(status, rows));
  byId("charted").textContent = byLift
    ? `Lift in ${rows[0].metric} over ${status.control}, with intervals`
    : `Mean ${rows[0].metric} so far, with intervals`;
  fill("warnings", status.warnings.filter(({ code }) => !status.held.includes(code)).map(warningCard));
  fill("questions", status.held.length || !status.events ? [] : questionCards(status));
  fill("legend", [
    ...charted.map((arm) => el("span", "", dot(arm.colour), arm.name)),
    arms.length > ARM_COLOURS.length && el("span", "soft", `the best ${ARM_COLOURS.length} of ${arms.length} arms`),
  ]);
  fill("timeline", timeline(status, dated));
  fill("arms", armsTable(status, arms));
  fill("regimes", status.events ? regimesTable(status) : []);
  fill("slots", slotsTable(status));
  fill("periods", periodsTable(status));
  fill("notes", notes.map((note) => el("p", "soft", note)));
  const points = byLift ? history.map(([events], i) => [events, ...lifts[i]]) : history;
  if (status.events) drawChart(byId("chart"), status, points, dated && times, charted, byLift, recordMarks(status, record));
}

function showList(entries, archived) {
  byId("title").textContent = plural(entries.length, "experiment");
  byId("list").hidden = false;
  const other = Object.assign(el("a", "soft", archived ? "Current experiments" : "Archived experiments"), { href: archived ? "?all" : "?archived" });
  fill("list", [...entries.map((entry) => {
    const doubtful = entry.warnings.length > 0;
    const link = el(
      "a", `card state ${toneAndLabel(entry, doubtful)[0]}`,
      el("div", "", el("b", "", entry.name), el("span", "soft", ` · ${entry.state} · ${plural(entry.events, "event")} `), ...badges(entry, doubtful)),
      el("p", "", entry.recommendation.headline),
      bar(entry.progress),
    );
    link.href = `?experiment=${encodeURIComponent(entry.name)}`;
    return link;
  }), other]);
}
