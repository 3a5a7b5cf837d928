// Dates, and the tables by weekday and by period.
"use strict";

const MOST_COLUMNS = 4;
const LONGEST_FORECAST_DAYS = 180;
const LEFT_OUT = {
  open: "still open",
  partial: "incomplete, left out",
  paused: "empty or paused, left out",
  spare: "left out while the rest of the cycle catches up",
};

// A status gives times on the experiment's own wall clock, whatever the reader's time zone is.
const wallClock = (time) => time.slice(0, 19);
const wallMillis = (time) => Date.parse(`${wallClock(time)}Z`);

function formatTime(time) {
  const options = { timeZone: "UTC", weekday: "short", day: "numeric", month: "short", year: "numeric" };
  const day = new Date(wallMillis(time)).toLocaleDateString("en-GB", options).replace(",", "");
  const clock = time.slice(11, 16);
  return clock === "00:00" ? day : `${day} ${clock}`;
}

function formatDays(days) {
  if (days > LONGEST_FORECAST_DAYS) return "No end in sight";
  const units = [[2, 1, "day"], [1 / 12, 1 / 24, "hour"], [0, 1 / 1440, "minute"]];
  const [, size, word] = units.find(([least]) => days >= least);
  return plural(Math.max(1, Math.round(days / size)), word);
}

function meansTable(status, title, heading, rows, label) {
  const show = formatter(status);
  const names = status.arms.map((arm) => arm.name);
  const few = names.length <= MOST_COLUMNS;
  const means = (row) => (few
    ? names.map((name) => el(name === row.best ? "b" : "span", "number", show(row.means[name])))
    : [row.best === null ? "–" : [el("b", "", row.best), el("p", "soft", `mean ${show(row.means[row.best])}`)]]);
  const cells = rows.map((row) => [label(row), el("span", "number", count(row.events)), ...means(row)]);
  return [el("h2", "", title), table([heading, "Users", ...(few ? names : ["Best arm"])], cells)];
}

function slotsTable(status) {
  if (!status.slots.length || !status.events) return [];
  const word = status.slots[0].name === "Monday" ? "weekday" : "time";
  return meansTable(status, `Mean ${status.metrics[0].name} by ${word}`, codeTitle(word), status.slots, (slot) => slot.name);
}

function periodsTable(status) {
  if (!status.calendar?.periods.length) return [];
  const { unit, timezone, periods } = status.calendar;
  const label = (period) => [formatTime(period.start), period.state in LEFT_OUT && el("p", "soft", LEFT_OUT[period.state])];
  return meansTable(status, `Latest ${unit}s, in ${timezone}`, "From", periods.toReversed(), label);
}
