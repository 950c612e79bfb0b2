// The backtest report: what was read, every alert, and the charts of each channel.
"use strict";

const report = JSON.parse(document.getElementById("data").textContent);
const DRAWN_AT_ONCE = 12; // the rest are drawn as they scroll into view
const places = new Map(report.channels.map((channel, place) => [channel.name, `channel-${place}`]));
const showers = new Map(); // by channel: what shows one of its alerts

// The file holds the whole recording coarsely, and the samples around each alert.
function chartOf({ chart, details }, from, to) {
  const detail = details.find((each) => Math.min(each.to, to) - Math.max(each.from, from) >= 0.9 * (to - from));
  return { ...(detail ?? chart), from, to };
}

function channelSection(channel, place) {
  let alert;
  const show = (from, to) => charts.show(channel, chartOf(channel, from, to), { alert });
  const showAll = () => charts.show(channel, channel.chart, { ahead: true });
  const charts = new Charts(({ from, to }) => (from ? show(secondsOf(from), secondsOf(to)) : showAll()), { presets: { all: "All" } });
  showers.set(channel.name, (id) => {
    alert = channel.records.find((record) => record.id === id);
    show(...channel.around[id]);
  });
  const starts = channel.records.filter((record) => record.state === "firing");
  const heading = h("div.bar", {}, h("h1", {}, breakable(channel.name)), starts.length ? badge("warning", `${starts.length} alert${starts.length > 1 ? "s" : ""}`) : badge("ok", "No alerts"));
  const section = h("section.stack", { id: places.get(channel.name) }, heading, charts.element, h("div.facts", {}, stateFacts(channel), watchFacts(channel)));
  const first = () => charts.shown || showAll();
  const watcher = new IntersectionObserver((entries) => entries.some((entry) => entry.isIntersecting) && first(), { rootMargin: "800px" });
  place < DRAWN_AT_ONCE ? queueMicrotask(first) : watcher.observe(section);
  return section;
}

function alertRow(record) {
  const place = places.get(record.channel);
  const row = recordRow(record, [h("span.name", {}, record.channel), h("br")], place && `#${place}`);
  return Object.assign(row, { onclick: () => showers.get(record.channel)?.(record.id) });
}

function showReport() {
  fill(
    document.querySelector("main"),
    h("section.card", {}, report.summary.map((line, index) => h(index ? "p.faint" : "p", {}, line))),
    report.alerts.length && h("details.card.list", { open: report.alerts.length <= 20 }, h("summary", {}, `${report.alerts.length} alert record${report.alerts.length === 1 ? "" : "s"}`), report.alerts.map(alertRow)),
    report.channels.map(channelSection),
  );
}

fill(document.getElementById("zone"), zoneChooser(report.zones, showReport));
showReport();
