// The arms' lifts or means, with intervals, over the events so far, by date if `times` are given.
"use strict";

// Plotly reads some markup in labels.
const asLabel = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// A point is its number of events, and then these three for each arm in turn.
const [ESTIMATE, LOWER, UPPER] = [0, 1, 2];
const valueAt = (row, arm, part) => row[1 + 3 * arm.index + part];

const DAY_MS = 86400000;
const DATE_TICKS = [
  { dtickrange: [null, DAY_MS - 1], value: "%a %H:%M" },
  { dtickrange: [DAY_MS, "M1"], value: "%-d %b" },
  { dtickrange: ["M1", null], value: "%b %Y" },
];

function drawChart(node, status, points, times, arms, byLift, { changes, decision: decisionLabel }) {
  const percentages = byLift || status.metrics[0].rate;
  const first = points.findIndex((row) => row[0] >= status.events / 200); // Those before are a blur.
  const history = points.slice(first);
  const x = times ? times.slice(first).map(wallClock) : history.map((row) => row[0]);
  const column = (arm, part) => history.map((row) => valueAt(row, arm, part) ?? null);
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  const opacity = arms.length > 3 ? "14" : "26";
  // An open end runs off the chart.
  const bound = (arm, part) => column(arm, part).map((y) => y ?? (byLift ? (part === LOWER ? -100 : 100) : null));
  const bands = arms.flatMap((arm) => [
    { ...edge, y: bound(arm, LOWER) },
    { ...edge, y: bound(arm, UPPER), fill: "tonexty", fillcolor: arm.colour + opacity },
  ]);
  const lines = arms.map((arm) => ({
    x, y: column(arm, ESTIMATE), mode: x.length > 1 ? "lines" : "markers", name: asLabel(arm.name),
    line: { color: arm.colour, width: 2 }, yhoverformat: percentages ? ".4~p" : ".4~g",
  }));

  // The first intervals are huge, so the axis fits the later ones.
  const since = (share, parts) => history
    .filter((row) => row[0] >= share * status.events)
    .flatMap((row) => arms.flatMap((arm) => parts.map((part) => valueAt(row, arm, part))));
  const boundsFrom = byLift || arms.length > 3 ? 0.3 : 0.04;
  const values = [...since(0.02, [ESTIMATE]), ...since(boundsFrom, [LOWER, UPPER])].filter(Number.isFinite);
  if (byLift) values.push(0);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = 0.08 * (high - low) + (byLift ? 0.001 : status.epsilon / 10);

  const at = times ? status.decision?.time && wallClock(status.decision.time) : status.decision?.events;
  const decided = at ? [at] : [];
  const range = times ? [status.start, status.time].map(wallClock) : [0, status.events];
  const marks = changes
    .map(({ label, time, events }) => ({ label, at: times ? time : events }))
    .filter(({ at }) => at >= range[0] && at <= range[1]);
  const scale = times
    ? { type: "date", hoverformat: "%a %-d %b %Y %H:%M", tickformatstops: DATE_TICKS }
    : { type: "linear", hoverformat: "," };
  const axis = { gridcolor: "#edf0f4", zeroline: false, fixedrange: true };
  Plotly.react(node, [...bands, ...lines], {
    margin: { l: 56, r: 12, t: 20, b: 26, autoexpand: false },
    font: { family: getComputedStyle(node).fontFamily, size: 12, color: "#596579" },
    xaxis: { ...axis, ...scale, range },
    yaxis: { ...axis, range: [low - pad, high + pad], ticksuffix: " ", tickformat: percentages ? `${byLift ? "+" : ""}.3~p` : "", zeroline: byLift, zerolinecolor: "#596579" },
    showlegend: false,
    hoverlabel: { namelength: -1 },
    hovermode: "x unified",
    shapes: [...decided.map((at) => ({ at, color: "#147a4b" })), ...marks].map(({ at, color = GREY }) => ({
      type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { color, width: 1.5, dash: "dot" },
    })),
    annotations: decided.map((at) => ({
      text: decisionLabel, x: at, yref: "paper", y: 1, yanchor: "bottom", showarrow: false,
      xanchor: status.decision.events > status.events / 2 ? "right" : "left", font: { color: "#147a4b" },
    })).concat(mergeCloseMarks(marks, range, node.clientWidth).map(({ label, at }) => ({
      text: label, x: at, yref: "paper", y: 0, yanchor: "bottom", xanchor: "right", textangle: -90, showarrow: false,
    }))),
  }, { displayModeBar: false, responsive: true });
}

// Marks whose labels would overlap share one.
function mergeCloseMarks(marks, range, width) {
  const place = (at) => (typeof at === "number" ? at : Date.parse(at));
  const room = (place(range[1]) - place(range[0])) * 18 / Math.max(width, 200);
  const groups = [];
  for (const mark of marks) {
    const last = groups.at(-1);
    if (last && place(mark.at) - place(last[0].at) <= room) last.push(mark);
    else groups.push([mark]);
  }
  return groups.map(([first, ...rest]) => ({ at: first.at, label: first.label + (rest.length ? ` +${rest.length}` : "") }));
}
