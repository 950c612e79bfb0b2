// The backtest report: what was read, every alert, and the charts of each channel.
"use strict";

const report = JSON.parse(document.getElementById("data").textContent);
const DRAWN_AT_ONCE = 12; // the rest are drawn as they scroll into view
const places = new Map(report.channels.map((channel, place) => [channel.name, `channel-${place}`]));

function channelSection(channel, place) {
  const charts = new Charts();
  const fired = channel.records.filter((record) => record.state === "firing").length;
  const heading = h("div.bar", {}, h("h1", {}, breakable(channel.name)), fired ? badge("warning", `${fired} alert${fired > 1 ? "s" : ""}`) : badge("ok", "No alerts"));
  const section = h("section.stack", { id: places.get(channel.name) }, heading, h("div.facts", {}, stateFacts(channel), watchFacts(channel)), charts.element);
  const watcher = new IntersectionObserver((entries) => entries.some((entry) => entry.isIntersecting) && charts.show(channel), { rootMargin: "800px" });
  place < DRAWN_AT_ONCE ? queueMicrotask(() => charts.show(channel)) : watcher.observe(section);
  return section;
}

function alertRow(record) {
  const place = places.get(record.channel);
  return recordRow(record, [place ? h("a", { href: `#${place}` }, record.channel) : record.channel, h("br")]);
}

fill(
  document.querySelector("main"),
  h("section.card", {}, report.summary.map((line, index) => h(index ? "p.faint" : "p", {}, line))),
  report.alerts.length && h("details.card.list", { open: report.alerts.length <= 20 }, h("summary", {}, `${report.alerts.length} alert record${report.alerts.length === 1 ? "" : "s"}`), report.alerts.map(alertRow)),
  report.channels.map(channelSection),
);
