// Wording and small elements that the page and the report share. Text only ever enters as text nodes.
"use strict";

function h(tag, properties, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = Object.assign(document.createElement(name), properties);
  element.classList.add(...classes);
  return fill(element, children);
}

function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

// Redraws only on a change, so that a refresh does not take the focus or a selection away.
function refill(element, ...children) {
  const fresh = h("div", {}, children);
  if (fresh.innerHTML === element.innerHTML) return;
  const focused = element.contains(document.activeElement) && document.activeElement.href;
  fill(element, [...fresh.childNodes]);
  if (focused) [...element.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
}

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${+(seconds / 3600).toFixed(seconds < 36000 ? 1 : 0)} h`;
  if (seconds < 700 * 86400) return `${+(seconds / 86400).toFixed(seconds < 864000 ? 1 : 0)} days`;
  return `${Math.round(seconds / 86400 / 365)} years`;
}

// To about two digits of `resolution`, such as the noise.
function amount(value, resolution, unit = "") {
  if (value === null) return "–";
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(resolution)), 0), 12);
  const text = resolution > Math.max(Math.abs(value) * 1e-9, 1e-12) ? value.toFixed(decimals) : String(+value.toPrecision(10));
  return `${text} ${unit}`.trim();
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const button = (name, label, onclick, more = {}) => h("button", { type: "button", name, onclick, ...more }, label);
// The channels of an action or a window.
const inWords = ({ channel, match, labels, names }) => channel || match || (labels ? Object.values(labels).join(" / ") : names && (names.length > 3 ? counted(names.length, "channel") : names.join(", ")));
const onIt = (acknowledged) => acknowledged && `${acknowledged.by} is on it, since ${when(acknowledged.time)}${acknowledged.reason && `: ${acknowledged.reason}`}`;
const latestValue = ({ last_word: word, last_value: value, noise, unit }) => word ?? amount(value, noise, unit);
const breakable = (name) => name.split(/(?<=\/)/).map((level) => [level, h("wbr")]);
// A colon needs no escape here, and a time reads better without one.
const addressOf = (view, name, asked) => `#/${view}/${encodeURIComponent(name)}?${new URLSearchParams(asked)}`.replace(/\?$/, "").replaceAll("%3A", ":");
const linkTo = (name, asked = {}) => addressOf("channel", name, asked);

// Each tone has its own mark, so that colour is never the only sign.
const MARKS = { critical: "■", warning: "▲", info: "●", ok: "✓", idle: "○" };
// Each label is the name that the settings and the API use, so that one thing has one name.
const STATES = {
  alerting: ["warning", "Alerting"],
  stale: ["warning", "Stale"],
  set_aside: ["critical", "Set aside after an error"],
  shelved: ["idle", "Shelved"],
  maintenance: ["idle", "In maintenance"],
  warming_up: ["idle", "Warming up"],
  awaited: ["idle", "Awaited"],
  ok: ["ok", "OK"],
};
const KINDS = {
  out_of_tolerance: "Out of tolerance",
  maintenance_due: "Maintenance due",
  shift: "Shift",
  variance: "Variance",
  stale: "Stale",
  stuck: "Stuck",
  failure_rate: "Failure rate",
  model: "Model",
};
const MEANINGS = {
  "Out of tolerance": "The readings are outside their limits.",
  "Maintenance due": "The readings drift toward a limit, and may reach it within the lead time.",
  Shift: "The level or the status has changed.",
  Variance: "The noise has grown.",
  Stale: "The channel has stopped sending.",
  Stuck: "The reading has stopped changing.",
  "Failure rate": "Failures, spikes or other events come more often.",
  Model: "The model that a rule names has found something.",
  Awaited: "This channel was learnt from a file, and has not sent a live sample yet.",
  Shelved: "The alerts of this channel are not sent for now.",
};

const badge = (tone, text) => h(`span.badge.${tone}`, { title: MEANINGS[text.split(",")[0]] ?? "" }, `${MARKS[tone]}\u00a0${text}`);

const fact = (label, figure, remark) => h("div.card", {}, h("small", {}, label), h("strong", {}, figure), h("small", {}, remark));

// How well the channel is watched: what it has raised against its budget, and what it would notice now.
function watchFacts({ budget, unit, explained_by: explained, expected, noise, smallest_sudden_change: sudden, smallest_slow_change: slow }) {
  const size = (change) => (change === 0 ? "Any" : `${+change.toPrecision(2)} ${unit}`.trim());
  const allowed = budget.false_alarm_seconds ? `Your setting allows one false alert in ${duration(budget.false_alarm_seconds)}.` : "";
  const raised = budget.threshold_factor >= 1.05 ? ` There were more, so a change must now be ${budget.threshold_factor.toFixed(1)} times as large to alert.` : "";
  const names = explained?.references.map((name) => name.split("/").pop()).join(", ");
  const explanation = {
    explained: () => fact("Expected", amount(expected, noise, unit), `from ${names}`),
    learning: () => fact("Judged alone", "Still learning", `streamd is learning how this channel follows ${names}.`),
    alone: () => fact("Judged alone", "For now", explained.reason),
  };
  return [
    explained && explanation[explained.state](),
    fact("Unconfirmed alerts", `${budget.alerts_raised} in ${duration(budget.watched_seconds)}`, allowed + raised),
    sudden !== null && fact("Smallest sudden change", size(sudden), "A step of this size alerts within a few samples."),
    slow !== null && fact("Smallest slow change", size(slow), "A change of this size alerts if it lasts."),
  ];
}

// The levels that a channel keeps returning to. `buttonFor` gives a state's button, where there are actions.
function stateFacts({ states, struck_levels: struck, unit }, buttonFor = () => null) {
  const gap = Math.min(...states.slice(1).map(({ level }, below) => Math.abs(level - states[below].level)));
  const cards = states.map((state) => {
    const level = amount(state.level, Math.max(state.noise, gap / 100), unit);
    const facts = [
      state.share !== null && `${Math.round(100 * state.share)}% of the time`,
      state.longest_stay_seconds && `for up to ${duration(state.longest_stay_seconds)}`,
      state.keeps_a_timetable && "at regular hours",
    ];
    const card = fact(state.present ? "Present state" : "State", level, facts.filter(Boolean).join(", ") || "just found");
    return fill(card, [...card.children], buttonFor(state.level, level));
  });
  return [cards, struck.length && fact("Struck states", struck.map((level) => `${+level.toPrecision(4)} ${unit}`.trim()).join(", "), "A reading at this level alerts.")];
}

function worstFirst(alerts) {
  const rank = (alert) => 10 * Object.keys(MARKS).indexOf(alert.severity) + Object.keys(KINDS).indexOf(alert.alert);
  return [...alerts].sort((a, b) => rank(a) - rank(b));
}

function stateBadge(channel) {
  const [tone, text] = STATES[channel.state];
  if (channel.state === "warming_up") return badge(tone, `${text}, ${Math.floor(100 * channel.warmup)}%`);
  if (channel.state === "ok" && channel.counter) return badge("idle", "Counter");
  if (channel.state !== "alerting") return badge(tone, text);
  const [worst, ...others] = worstFirst(channel.alerts);
  return badge(worst.severity, KINDS[worst.alert] + (others.length ? `, and ${others.length} more` : "") + (channel.alerts.every((each) => each.acknowledged) ? ", acknowledged" : ""));
}

function recordRow(record, extra, href) {
  const sign = record.state === "firing" ? badge(record.severity, KINDS[record.alert]) : badge("ok", "Resolved");
  return h(`${href ? "a" : "div"}.row.record`, href && { href }, h("span.faint", {}, when(record.time)), sign, h("span", {}, extra, record.summary));
}

function shortName({ name, labels }) {
  const levels = name.split("/");
  const known = Math.max(levels.indexOf(labels.site), levels.indexOf(labels.equipment));
  const telling = Math.max(levels.findLastIndex((level) => /\p{L}/u.test(level)), 0);
  return levels.slice(labels.site || labels.equipment ? Math.min(known + 1, levels.length - 1) : telling).join("/") || name;
}
