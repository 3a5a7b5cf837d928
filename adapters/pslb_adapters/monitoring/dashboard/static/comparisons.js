// The table of metric by arm, and what to do before there are any events.
"use strict";

// Positions run from -1 to 1, with 0 for no difference from the control.
function drawnInterval([lower, middle, upper], tone) {
  const [range, mark] = [el("div", "range"), el("div", "mark")];
  range.style.left = `${50 + 50 * lower}%`;
  range.style.width = `${50 * (upper - lower)}%`;
  mark.style.left = `${50 + 50 * middle}%`;
  return el("div", `interval ${tone || "idle"}`, range, mark);
}

function comparisonsTable(status, { kind, against, intervals, assumption }, rows) {
  if (!status.events || (against === null && status.metrics.length === 1)) return [];
  const lines = rows.flatMap((row, i) => [
    row.metric !== rows[i - 1]?.metric && el("h3", "", row.metric, el("span", "soft", ` ${row.direction}`)),
    el(
      "div", "comparison",
      el("span", "", row.arm),
      el("b", "number", row.mean),
      el("span", "lift", row.lift, kind === "proved" && Boolean(row.long_run) && el("p", "soft", `long run: ${row.long_run}`)),
      row.drawn.length ? drawnInterval(row.drawn, row.tone) : el("span", "undrawn"),
      el("span", `remark ${row.tone || "idle"}`, row.remark),
    ),
  ]);
  const span = kind === "conclusion" ? "" : " so far";
  const title = against === null ? `Means${span}` : `Against ${against}${span} (${intervals})`;
  return [el("h2", "", title), el("div", "scroll tall", ...lines), Boolean(assumption) && el("p", "assumption soft", assumption)];
}

function firstSteps(status) {
  if (status.events || status.state !== "running" || !location.protocol.startsWith("http")) return [];
  const path = `v1/experiments/${encodeURIComponent(status.experiment).replaceAll("'", "%27")}`;
  const token = sessionStorage.getItem("pslb-token") ? ' -H "Authorization: Bearer $PSLB_TOKEN"' : "";
  const call = (route, body) => el(
    "pre", "",
    `curl '${new URL(path, location.href).href}/${route}'${token} \\\n  -H 'Content-Type: application/json' `
    + `-d '${JSON.stringify(body).replaceAll("'", "'\\''")}'`,
  );
  const unit = "user-1";
  return [
    el("h2", "", "Send the first events"),
    el("p", "", "Ask which arm a visitor gets:"),
    call("assign", { unit }),
    el("p", "", "Report what they did:"),
    call("rewards", { unit, reward: 1 }),
    ...status.metrics.slice(1).map(({ name }) => call("rewards", { unit, metric: name, reward: 0 })),
    el("p", "soft", "A visitor shows here once its rewards are in, or its attribution window has closed. Finished events can go to /events or Kafka."),
  ];
}
