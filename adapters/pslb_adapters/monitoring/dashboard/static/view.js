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

function timeline(status, dated) {
  if (!status.regimes.length) return [];
  const points = status.changepoints;
  const complete = points.length === status.changepoint_count;
  const starts = [{ event: 1, time: status.start, regime: complete ? 0 : null }, ...points];
  const pieces = starts.map(({ event, time, regime }, i) => {
    const end = starts[i + 1] ?? { event: status.events + 1, time: status.time };
    const piece = toned(el("div"), regimeColour(regime));
    piece.style.flexGrow = dated ? Math.max(wallMillis(end.time) - wallMillis(time), 0) : end.event - event;
    const span = dated ? `${formatTime(time)} to ${formatTime(end.time)}` : `users ${count(event)} to ${count(end.event - 1)}`;
    piece.title = `${regime === null ? "Earlier kinds of day" : `Kind ${regime}`}: ${span}`;
    return piece;
  });
  const latest = dated && points.length ? `, the latest near ${formatTime(points.at(-1).time)}` : "";
  const caption = `Kinds of day over the same ${dated ? "dates" : "users"}: ${plural(status.changepoint_count, "change")}${latest}`;
  return [el("div", "strip", ...pieces), el("p", "soft", caption + (complete ? "." : `, the last ${points.length} shown.`))];
}

function armsTable(status, overview, arms) {
  const show = formatter(status);
  const bounded = overview.kind !== "conclusion"; // An arm's own bounds are any-time ones.
  const most = Math.max(1, ...arms.map((arm) => arm.events));
  const rows = arms.map((arm) => [
    [dot(arm.colour ?? GREY), arm.name],
    [el("b", "number", show(arm.mean)), bounded && arm.mean !== null && el("p", "soft number", `${show(arm.lower)} to ${show(arm.upper)}`)],
    [el("span", "number", count(arm.events)), bar(arm.events / most, arm.colour ?? GREY)],
    el("span", "number", percent(arm.allocation)),
  ]);
  return [el("h2", "", "Arms and traffic"), table(["Arm", "Mean", "Users", "Test split"], rows)];
}

function regimesTable(status) {
  if (!status.regimes.length) return [el("h2", "", "Kinds of day"), el("p", "soft", "None so far. They appear as single users arrive, and totals show none.")];
  const show = formatter(status);
  const rows = status.regimes.map((regime) => {
    const colour = regimeColour(regime.id);
    const best = regime.winner ?? regime.best;
    const remark = regime.winner ? ", decided" : "";
    return [
      [dot(colour), `Kind ${regime.id}`, regime.id === status.current_regime && el("p", "soft", "current")],
      [el("span", "number", percent(regime.share) + (regime.rare ? " (rare)" : "")), bar(regime.share, colour)],
      best === null ? "–" : [el("b", "", best), el("p", "soft", `mean ${show(regime.means[best])}${remark}`)],
    ];
  });
  return [el("h2", "", "Kinds of day"), table(["Kind", "Share of users", "Best arm"], rows)];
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
  const { status, overview, history, times, lifts, table: rows, title, notes = [], record } = data;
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
  fill("verdict", [verdictCard(status, overview)]);
  fill("steering", steeringCard(data, steers));
  fill("record", recordTable(record));
  fill("setup", firstSteps(status));
  fill("comparisons", comparisonsTable(status, overview, rows));
  const bands = overview.bands ? "any-time bands" : "intervals";
  byId("charted").textContent = byLift
    ? `Lift in ${rows[0].metric} over ${status.control}, with ${bands}`
    : `Mean ${rows[0].metric} so far, with ${bands}`;
  byId("bands").textContent = overview.bands;
  fill("warnings", overview.warnings.map(warningCard));
  fill("questions", provedSection(status, overview));
  fill("legend", [
    ...charted.map((arm) => el("span", "", dot(arm.colour), arm.name)),
    arms.length > ARM_COLOURS.length && el("span", "soft", `the best ${ARM_COLOURS.length} of ${arms.length} arms`),
  ]);
  fill("timeline", timeline(status, dated));
  fill("arms", armsTable(status, overview, arms));
  fill("regimes", status.events ? regimesTable(status) : []);
  fill("slots", slotsTable(status));
  fill("periods", periodsTable(status));
  fill("notes", notes.map((note) => el("p", "soft", note)));
  const chartMarks = { changes: recordMarks(status, record), decision: overview.kind === "conclusion" && !status.plan ? "proved" : "decided" };
  const points = byLift ? history.map(([events], i) => [events, ...lifts[i]]) : history;
  if (status.events) drawChart(byId("chart"), status, points, dated && times, charted, byLift, chartMarks);
}

function showList(entries, archived) {
  byId("title").textContent = plural(entries.length, "experiment");
  byId("list").hidden = false;
  const other = Object.assign(el("a", "soft", archived ? "Current experiments" : "Archived experiments"), { href: archived ? "?all" : "?archived" });
  fill("list", [...entries.map((entry) => {
    const { overview } = entry;
    const link = el(
      "a", `card state ${toneAndLabel(entry, overview)[0]}`,
      el("div", "", el("b", "", entry.name), el("span", "soft", ` · ${entry.state} · ${plural(entry.events, "user")} `), ...badges(entry, overview)),
      el("p", "", overview.headline),
      progressBar(entry, overview),
      Boolean(overview.plan) && el("p", "soft", overview.plan),
    );
    link.href = `?experiment=${encodeURIComponent(entry.name)}`;
    return link;
  }), other]);
}
