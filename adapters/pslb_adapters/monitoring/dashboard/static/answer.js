// The one answer that leads the page, its warnings, and the proved verdicts further down.
"use strict";

const ACTIONS = {
  ship: ["done", "Decided: ship"],
  keep: ["done", "Decided: keep the control"],
  stop: ["held", "Harm shown: stop"],
  fix: ["held", "Held: fix the data"],
  wait: ["open", "Not decided: keep running"],
};

// `entry` is a status, or an entry of the list of experiments.
function toneAndLabel(entry, { kind, action, doubtful }) {
  const [tone, label] = ACTIONS[action];
  if (tone === "open" && entry.state !== "running") return ["idle", entry.state === "paused" ? "Paused" : "Ended with no decision"];
  if (kind === "conclusion" && tone === "done") return doubtful ? ["warn", "Conclusion, but read the warnings"] : [tone, "Conclusion"];
  if (tone === "done" && doubtful) return ["warn", "Decided, but read the warnings"];
  if (tone === "open" && entry.decision?.arm) return [tone, "Waiting for the guardrails"];
  if (tone === "open" && entry.decision) return ["done", "Decided: see the kinds of day"];
  return entry.events || tone !== "open" ? [tone, label] : ["idle", "Waiting for users"];
}

function badges(entry, overview) {
  const [tone, label] = toneAndLabel(entry, overview);
  const warnings = entry.held.length + overview.warnings.length;
  return [el("span", `badge ${tone}`, label), warnings > 0 && el("span", "badge warn", plural(warnings, "warning"))];
}

// A plan's share that is over, or else the evidence that is in. A conclusion has no way to go.
function progressBar({ plan, progress }, overview) {
  if (plan) return bar(plan.done / plan.length);
  return overview.kind === "proved" && bar(progress);
}

const codeTitle = (code) => code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");

function holdLines(status) {
  return [
    el("h1", "", `No answer: ${status.held.map((code) => code.replaceAll("_", " ")).join(", ")}`),
    ...status.warnings.filter(({ code }) => status.held.includes(code)).map(({ message }) => el("p", "cause", message)),
    el("p", "soft cause", `If this is a false alarm, list ${status.held.join(" and ")} under accept_warnings, or pass --accept.`),
  ];
}

const fact = (label, value) => el("div", "", el("span", "soft", label), el("b", "", value));

function planFacts({ state, unit, done, length, next_look: next, next_look_time: nextTime, end_time: endTime }) {
  const running = state === "running";
  return [
    fact(running ? "Plan" : `Plan ${state}`, `${count(done)} of ${plural(length, unit)}`),
    running && next !== null && next < length && fact("Next look", nextTime ? formatTime(nextTime) : `after ${plural(next, unit)}`),
    running && endTime !== null && fact("Ends on", formatTime(endTime)),
  ];
}

function provedFacts(status, { action, doubtful }, running) {
  const safeGap = status.verdicts.long_run.safe_gap;
  return [
    running && fact("Progress to a decision", percent(status.progress)),
    running && status.days_left !== null && fact("Time left, very roughly", formatDays(status.days_left)),
    running && safeGap !== null && fact("Safe gap", status.metrics[0].rate ? `${+(100 * safeGap).toPrecision(4)} pp` : String(safeGap)),
    action !== "fix" && fact("Chance of a wrong answer", `at most ${+(100 * status.delta).toPrecision(3)}%${doubtful ? " (approximate)" : ""}`),
  ];
}

function verdictCard(status, overview) {
  const { kind, action, headline, reason } = overview;
  const rejected = Object.values(status.rejected).reduce((a, b) => a + b, 0);
  const running = action === "wait" && status.state === "running" && !status.decision && status.events > 0;
  // Beside a conclusion, a proved decision would read as a second answer.
  const decision = (kind === "proved" || status.plan !== null) && (status.decision ?? false);
  const isPartial = kind === "conclusion" && Boolean(decision?.time) && decision.events < status.events;
  const extent = [
    fact("Users", count(status.events)),
    isPartial && fact("The answer uses", `the first ${count(decision.events)}`),
    status.start !== null && fact("Since", formatTime(status.start)),
    decision && (decision.time ? fact("Decided on", formatTime(decision.time)) : fact("Decided after", plural(decision.events, "user"))),
    rejected > 0 && fact("Rejected", count(rejected)),
  ];
  const facts = [
    ...(status.plan ? planFacts(status.plan) : []),
    ...(status.events ? extent : []),
    ...(status.events && kind === "proved" ? provedFacts(status, overview, running) : []),
  ];
  return el(
    "div", `card state ${toneAndLabel(status, overview)[0]}`,
    el("div", "", ...badges(status, overview)),
    ...(status.held.length ? holdLines(status) : [el("h1", "", headline), el("p", "cause", reason)]),
    (running || status.plan?.state === "running") && progressBar(status, overview),
    facts.length > 0 && el("div", "facts", ...facts),
  );
}

function warningCard({ code, message }) {
  return el("div", "card warning", el("b", "", `${codeTitle(code)}. `), message);
}

function questionCards(status, provedLeads) {
  const target = status.target.replace("-", "_");
  const entries = Object.entries(status.verdicts).sort(([a], [b]) => (b === target) - (a === target));
  return entries.map(([key, verdict]) => {
    const answer = verdict.arm ?? (verdict.progress === 1 ? "See the kinds of day" : "Still open");
    const remark = verdict.arm && verdict.approximate ? " (approximate)" : "";
    return el(
      "div", "card",
      provedLeads && el("p", "soft", el("b", "", key === target ? "The deciding question" : "For information")),
      el("p", "", verdict.question.replace("epsilon", status.epsilon)),
      el("p", provedLeads ? "answer" : "", el("b", "", answer + remark)),
      Boolean(verdict.safe_gap) && el(
        "p", "",
        `${verdict.safe_arm} is within ${status.epsilon} of the best in the long run, unless some ${status.calendar?.unit ?? "kind of day"} `
        + `can put it more than ${verdict.safe_gap} behind${verdict.approximate ? " (approximate)" : ""}.`,
      ),
      el("p", "soft", verdict.note),
    );
  });
}

function provedSection(status, overview) {
  if (status.held.length || !status.events) return [];
  const leads = overview.kind === "proved";
  const explanation = "These verdicts are proved however often you look, so they need far more users. One that is still open does not speak against the answer above.";
  return [
    !leads && el("div", "", el("h2", "", "The stronger claim"), el("p", "soft", explanation)),
    el("div", "columns", ...questionCards(status, leads)),
    ...overview.proved_warnings.map(({ code, message }) => el("p", "soft", el("b", "", `${codeTitle(code)}. `), message)),
  ];
}
