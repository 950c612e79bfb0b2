// The service report: outages and availability for each piece of equipment. It is laid out to be printed.
"use strict";

function exactLength(seconds) {
  if (seconds === null) return "–";
  const minutes = Math.round(seconds / 60);
  if (seconds < 120) return seconds ? `${Math.round(seconds)} s` : "0";
  return [minutes >= 60 && `${Math.floor(minutes / 60).toLocaleString("en")}\u00a0h`, minutes < 6000 && minutes % 60 && `${minutes % 60}\u00a0min`].filter(Boolean).join(" ");
}

const table = (headers, rows) => h("div.scrolls", {}, h("table", {}, h("thead", {}, h("tr", {}, headers.map((text) => h("th", {}, text)))), h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)))))));
const dated = (time) => h("span.unbroken", {}, when(time));
const noteLine = ({ time, by, reason }) => h("p.text", {}, reason, h("span.faint", {}, ` (${[by, when(time)].filter(Boolean).join(", ")})`));
// Rounded down, so that an outage never shows as 100%.
const percent = (share) => (share === null ? "–" : `${(Math.floor(1e5 * share + 1e-6) / 1000).toFixed(3)}%`);

function equipmentSection({ name, labels, outages, outage_list: listed, planned_work: work, notes, remarks, is_judged: isJudged }) {
  const row = (outage) => [dated(outage.from), outage.is_over ? dated(outage.until) : "still down", exactLength(outage.seconds), outage.channels.map((each) => shortName({ name: each, labels })).join(", "), outage.notes.map(noteLine)];
  return h(
    "section.card.stack.equipment",
    {},
    h("h2", {}, name),
    h("p.faint", {}, remarks.join(" ")),
    listed.length ? table(["Outage from", "Until", "Down for", "Channels", "Notes"], listed.map(row)) : isJudged && h("p", {}, "No outage."),
    outages > listed.length && h("p.faint", {}, `These are the latest ${listed.length} of ${outages}.`),
    work.length && table(["Planned work from", "Until", "Reason"], work.map(({ from, until, reason }) => [dated(from), dated(until), reason])),
    notes.map(noteLine),
  );
}

function serviceReport({ from, to, disclaimer, equipment, heading_for_a_limit: heading, most_alerts: busiest }) {
  const times = ["outage", "maintenance", "unobserved", "mttr", "mtbo", "mtbo_lower_bound"];
  const row = (each) => [each.name, ...(each.is_judged ? [percent(each.availability), String(each.outages)] : ["not judged", "–"]), ...times.map((name) => exactLength(each.is_judged || ["maintenance", "unobserved"].includes(name) ? each[`${name}_seconds`] : null))];
  const headers = ["Equipment", "Available", "Outages", "Down", "Planned work", "No samples", "Mean time to restore", "Mean time between outages", "Its 90% lower bound"];
  return [
    h("p", {}, `${when(from)} to ${when(to)}. `, h("strong", {}, disclaimer)),
    h("section.card.stack.summary", {}, equipment.length ? table(headers, equipment.map(row)) : h("p", {}, "There is no such equipment."), h("p.faint", {}, "Planned work and time with no samples count as neither up nor down.")),
    equipment.map(equipmentSection),
    heading.length && h("section.card.list", {}, h("h2", {}, "Heading for a limit, as of now"), heading.map(forecastRow)),
    busiest.length && h("section.card.stack", {}, h("h2", {}, "The channels that alert most"), table(["Channel", "Alerts"], busiest.map(({ channel, alerts }) => [breakable(channel), String(alerts)]))),
  ];
}

class ServiceView {
  isMadeOnce = true;

  constructor(asked) {
    const query = new URLSearchParams({ ...asked, timezone: zone.name });
    [this.path, this.body] = [`api/v1/report?${query}`, h("div.stack", {}, h("p.faint", {}, "Reading the recorded samples…"))];
    const download = (label, href, name) => h("a.button", { href, download: name }, label);
    const { year, month } = clockAt(Date.now() / 1000).day.match(/(?<year>\d+)-(?<month>\d+)/).groups;
    const [first, last] = [Date.UTC(year, month - 2, 1), Date.UTC(year, month - 1, 0)].map((time) => isoOf(time / 1000).slice(0, 10));
    const lastMonth = h("a.button", { href: addressOf("report", "", { ...asked, from: first, to: last }) }, "Last month");
    const tools = h("div.bar.tight.filter", {}, lastMonth, button("print", "Print", () => print()), download("CSV", `api/v1/report.csv?${query}`, "report.csv"), download("JSON", this.path, "report.json"));
    this.elements = [h("div.bar.apart", {}, h("h1", {}, "Service report"), tools), filterForm("report", asked, BY_DAY_AND_PLACE), this.body];
  }

  show(report) {
    document.title = "Service report · streamd";
    fill(this.body, serviceReport(report));
  }
}
