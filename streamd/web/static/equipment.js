// One piece of equipment: its channels on one time axis.
"use strict";

const MOST_CHARTS = 200;

class EquipmentView {
  constructor(name, asked, refresh) {
    Object.assign(this, { name, asked, charts: [], limit: 12 });
    this.go = (period) => (location.hash = addressOf("equipment", name, { ...(this.asked.alert && { alert: this.asked.alert }), ...period }));
    [this.title, this.about, this.list, this.rest] = [h("h1"), h("div.stack"), h("div.stack"), h("span.faint")];
    this.tools = h("div.bar.tight");
    this.done = ({ action }) => (action === "rename" ? (location.hash = "#/") : refresh());
    this.more = button("more", "Show more", () => refresh((this.limit = Math.min(4 * this.limit, MOST_CHARTS))), { hidden: true });
    this.elements = [h("a", { href: "#/" }, "← All channels"), this.title, this.about, this.tools, periodButtons(() => this.period, this.go), this.list, h("div.bar", {}, this.rest, this.more)];
  }

  ask(asked) {
    this.asked = asked;
  }

  get path() {
    return `api/v1/equipment?${new URLSearchParams({ ...this.asked, name: this.name, limit: this.limit })}`;
  }

  show({ name, from, to, channels, total, episode, now, selection, is_alerting: isAlerting }) {
    const [alert] = episode;
    const actions = [isAlerting && "acknowledge", "note", "maintenance", "shelve", "unshelve", selection.labels && "rename"].filter(Boolean);
    refill(this.tools, actions.map((action) => actionButton(action, selection, this.done, name)), selection.labels && h("a.button", { href: addressOf("logbook", "", selection.labels) }, "Logbook"));
    const fresh = JSON.stringify([channels, episode]);
    if (fresh === this.shown || this.charts.some((each) => each.isBusy)) return;
    [this.shown, this.period, document.title] = [fresh, [from, to], `${name} · streamd`];
    fill(this.title, breakable(name));
    const order = alert ? " The channels that changed most around this alert come first." : "";
    fill(this.about, alert && episodeCard(episode), h("p.faint", {}, `${exactly(Math.floor(from))} to ${exactly(Math.ceil(to))}. Drag to zoom.${order}`));
    this.list.style.minHeight = `${this.list.offsetHeight}px`;
    this.close();
    this.charts = channels.map(() => new Charts(this.go, { brief: true }));
    const card = (channel, place) => {
      const link = h("a.name", { href: linkTo(channel.name, periodFrom(from, to)), title: channel.name }, shortName(channel), channel.unit && ` (${channel.unit})`);
      return h("section.card", {}, h("div.bar.apart", {}, link, stateBadge(channel)), this.charts[place].element);
    };
    fill(this.list, channels.map(card));
    channels.forEach((channel, place) => this.charts[place].show(channel, channel.chart, { alert, now: secondsOf(now) }));
    this.list.style.minHeight = "";
    this.rest.textContent = total > channels.length ? `${(total - channels.length).toLocaleString("en")} more channels.` : "";
    this.more.hidden = channels.length >= Math.min(total, MOST_CHARTS);
  }

  close() {
    this.charts.splice(0).forEach((each) => each.close());
  }
}
