// The windows of planned maintenance, and how each channel stood before and after one.
"use strict";

const WINDOW_STATES = { under_way: "Under way", coming: "Coming", past: "Past" };
const timesOf = ({ from, until }) => `${when(from)} to ${when(until)}`;

class MaintenanceView {
  path = "api/v1/maintenance";

  constructor(refresh) {
    Object.assign(this, { refresh, lists: h("div.stack") });
    this.elements = [h("div.bar.apart", {}, h("h1", {}, "Planned maintenance"), button("plan", "Plan maintenance", () => confirmAction(null, {}, refresh, "Plan maintenance", "maintenance"))), this.lists];
  }

  row(window, isNext) {
    const { id, state, every, reason, by, timezone } = window;
    const act = (action, label) => actionButton(action, { window: id, zone: timezone, ...(action !== "cancel_maintenance" && { from: window.from }) }, this.refresh, reason, label);
    const buttons = [
      act("extend_maintenance"),
      isNext && act("end_maintenance", state === "under_way" ? "End now" : every ? "Skip this repeat" : "Skip"),
      isNext && every && !window.in_settings && act("cancel_maintenance"),
      state === "past" && h("a.button.after", { href: addressOf("work", id, { from: window.from }) }, "Before and after"),
    ];
    const remarks = [every && `${REPEATS[every] ?? `Every ${every}`}, in ${timezone}`, window.in_settings ? "from the settings" : by && `by ${by}`].filter(Boolean);
    return h("div.row.window", {}, h("span", {}, h("strong", {}, breakable(inWords(window))), `: ${reason}`, h("br"), h("span.faint", {}, [timesOf(window), ...remarks].join("; "))), h("span.bar.tight", {}, buttons));
  }

  show({ windows }) {
    document.title = "Maintenance · streamd";
    const sections = Object.entries(WINDOW_STATES).map(([state, title]) => {
      const own = windows.filter((window) => window.state === state);
      return own.length && h("section.card.list", {}, h("h2", {}, title), (state === "coming" ? own.reverse() : own).map((window) => this.row(window, state !== "past")));
    });
    refill(this.lists, windows.length ? sections : h("p.faint", {}, "No maintenance is planned."));
  }
}

class WorkView {
  constructor(id, asked, refresh) {
    Object.assign(this, { id, asked, charts: [], unticked: new Set(), ticked: new Set() });
    this.path = `api/v1/after_work?${new URLSearchParams({ ...asked, window: id })}`;
    [this.about, this.table, this.list, this.problem] = [h("div.stack"), h("section.card.list"), h("div.stack"), h("span", { role: "alert" })];
    const onTicked = (action, label, more) =>
      button(action, label, () => {
        const names = [...this.table.querySelectorAll("input:checked")].map(({ value }) => value);
        fill(this.problem, !names.length && badge("warning", "Tick the channels first."));
        if (names.length) confirmAction(action, { names, ...more }, refresh);
      });
    const buttons = h("div.bar.tight", {}, onTicked("accept", "Accept the new levels", { window: id }), onTicked("replaced", "A part was replaced"), this.problem);
    this.elements = [h("a", { href: "#/maintenance" }, "← Planned maintenance"), h("h1", {}, "Before and after the work"), this.about, this.table, buttons, this.list];
  }

  row(channel) {
    const { name, before, after, spread, unit, moved } = channel;
    const level = (value) => (value === null ? "no sample" : typeof value === "string" ? value : amount(value, spread, unit));
    const onchange = ({ target: { checked } }) => [(checked ? this.ticked : this.unticked).add(name), (checked ? this.unticked : this.ticked).delete(name)];
    const box = h("input", { type: "checkbox", value: name, checked: this.ticked.has(name) || (moved && !this.unticked.has(name)), onchange });
    const verdict = moved ? badge("warning", "Moved") : before === null || after === null ? badge("idle", "Not known") : badge("ok", "As before");
    return h("label.row", { title: name }, h("span.name", {}, box, [channel.labels.equipment, shortName(channel)].filter(Boolean).join(" / ")), h("span", {}, `${level(before)} → ${level(after)}`), h("span.number", {}, verdict), h("span.number", {}, stateBadge(channel)));
  }

  show({ window, channels, equipment, total, now }) {
    document.title = "Before and after · streamd";
    const links = equipment.length > 1 && equipment.map((name) => h("a", { href: addressOf("work", this.id, { ...this.asked, equipment: name }) }, name));
    const more = total > channels.length && h("p.faint", {}, `These are ${channels.length} of ${counted(total, "channel")}. Choose a piece of equipment.`);
    refill(this.about, h("p", {}, h("strong", {}, inWords(window)), `: ${window.reason}. ${timesOf(window)}.`), links && h("div.bar", {}, links), more);
    refill(this.table, h("h2", {}, "The median before and after"), channels.map((channel) => this.row(channel)));
    const drawn = channels.filter((channel) => channel.chart);
    const fresh = JSON.stringify(drawn.map(({ chart }) => chart));
    if (fresh === this.shown || this.charts.some((each) => each.isBusy)) return;
    this.shown = fresh;
    this.list.style.minHeight = `${this.list.offsetHeight}px`;
    this.close();
    this.charts = drawn.map(({ name }) => new Charts((period) => (location.hash = linkTo(name, period)), { brief: true }));
    fill(this.list, drawn.map(({ name, chart }, place) => h("section.card", {}, h("a.name", { href: linkTo(name, periodFrom(chart.from, chart.to)) }, breakable(name)), this.charts[place].element)));
    drawn.forEach((channel, place) => this.charts[place].show(channel, channel.chart, { now: secondsOf(now) }));
    this.list.style.minHeight = "";
  }

  close() {
    this.charts.splice(0).forEach((each) => each.close());
  }
}
