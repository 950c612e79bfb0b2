// The channels that are heading for a limit, by site and soonest first.
"use strict";

class PlanningView {
  path = "api/v1/forecasts";

  constructor() {
    [this.sites, this.rest] = [h("div.stack"), h("p.faint")];
    const download = h("a", { href: "api/v1/forecasts.csv", download: "forecasts.csv" }, "Download as CSV");
    this.elements = [h("div.bar.apart", {}, h("h1", {}, "Heading for a limit"), download), this.sites, this.rest];
  }

  show({ forecasts, total }) {
    document.title = "Planning · streamd";
    const sites = new Map();
    for (const entry of forecasts) sites.set(entry.site, [...(sites.get(entry.site) ?? []), entry]);
    refill(this.sites, [...sites].map(([site, entries]) => h("section.card.list", {}, h("h2", {}, site || "No site"), entries.map(forecastRow))));
    const hidden = total - forecasts.length;
    const nothing = total ? "" : "No channel is heading for a limit. Only those with limits in their rules have a forecast.";
    this.rest.textContent = hidden ? `${hidden.toLocaleString("en")} more are in the CSV file.` : nothing;
  }
}

function forecastRow(entry) {
  const { seconds_to_limit: left, seconds_to_limit_low: soonest, seconds_to_limit_high: latest, lead_time_seconds: lead } = entry;
  const range = latest === null ? `No sooner than ${duration(soonest)}` : `${duration(soonest)} to ${duration(latest)} (90%)`;
  const values = `${amount(entry.last_value, Math.abs(entry.limit - entry.last_value) / 10, entry.unit)} at ${when(entry.last_time)}; the limit is ${amount(entry.limit, 0, entry.unit)}`;
  const name = [entry.equipment, shortName({ name: entry.channel, labels: entry })].filter(Boolean).join(" / ") + (entry.mode === null ? "" : ` (mode ${entry.mode})`);
  return h(
    "a.row",
    { href: linkTo(entry.channel), title: entry.channel },
    h("span.name", {}, name),
    h("span", {}, left > 0 ? range : ""),
    h("strong.number", {}, left > 0 ? `in ${duration(left)}` : "at its limit"),
    h("span.number", {}, badge(soonest <= lead ? "warning" : "idle", `lead time ${duration(lead)}`)),
    h("span.story", {}, ({ stale: "Stale since it read ", idle: "Idle since it read " }[entry.state] ?? "") + values),
  );
}
