// The dialog in which an operator confirms an action, on one channel or on many.
"use strict";

const ACTIONS = {
  acknowledge: ["Acknowledge", "Tells others that you are working on this alert. The alert stays open and shows your name. If the fault gets worse, it must be acknowledged again."],
  note: ["Add a note", "The note goes into the logbook. The service report shows it beside the outage."],
  maintenance: ["Plan maintenance", "During the window, streamd raises no alerts and learns nothing. A fault that is still there afterwards alerts then."],
  shelve: ["Shelve", "streamd keeps watching, but sends no alerts of this channel until the time is over."],
  unshelve: ["Unshelve", "Ends the shelving. Alerts that are open are sent now."],
  confirm: ["Confirm as a real fault", "Tells streamd that the open alert, or else the latest one, was a real fault. streamd does not learn it as normal, so the same fault alerts again."],
  accept: ["Accept as baseline", "The present level, noise or failure rate becomes the baseline, and its alert ends."],
  strike: ["Strike this state", "Tells streamd that this level is not healthy. A reading at this level alerts from now on. Relearn undoes this."],
  relearn: ["Relearn", "Use this after a repair. streamd forgets what it has learnt about the channel, and starts a new warm-up."],
  replaced: ["Part replaced", "streamd follows the wear of the new part from now on, and learns its level in a new warm-up."],
  rename: ["Rename", "The new name takes over what was learnt, the history, the recorded samples and the open alerts."],
  forget: ["Forget", "The channel and all that was learnt are removed. If it sends again, it is a new channel."],
  extend_maintenance: ["Extend", "Moves the end of the window. If the window repeats, only this repeat changes."],
  end_maintenance: ["End", "A window that is under way ends now. A window that has not begun is skipped this time."],
  cancel_maintenance: ["Cancel all repeats", "The window ends now, and does not come again."],
};
const ON_MANY = ["acknowledge", "note", "maintenance", "shelve", "unshelve", "confirm", "accept", "relearn", "replaced", "rename", "forget"];
const SHELVES = { "1h": "1 hour", "8h": "8 hours", "1d": "1 day", "7d": "1 week", "30d": "30 days" };
const REPEATS = { "": "No", "1d": "Every day", "7d": "Every week", "14d": "Every 2 weeks", "28d": "Every 4 weeks", month: "Every month, on this date" };
const TOKEN_PLACES = {
  named: "Use your own token. Whoever keeps the settings file has it, under http.action_tokens.",
  settings: "It is http.action_token in the settings file.",
  file: "It is in the file action-token, in the state_dir on the machine that runs streamd.",
};
const ACTION_PATIENCE_MS = 900000;
const site = { zones: [], tokens: "file" }; // as the latest answer gave them

const field = (text, input) => h("label", {}, text, input);
const choice = (name, options, chosen) => h("select", { name }, Object.entries(options).map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
const actionButton = (action, fixed, onDone, title, label = ACTIONS[action][0]) => button(action, label, () => confirmAction(action, fixed, onDone, title));

function actionsFor({ shelved, alerts, confirmable }) {
  const acceptable = alerts.some(({ alert }) => ["shift", "variance", "failure_rate"].includes(alert));
  const open = alerts.some(({ acknowledged }) => !acknowledged);
  return [open && "acknowledge", "note", "maintenance", shelved ? "unshelve" : "shelve", confirmable && "confirm", acceptable && "accept", "relearn", "replaced", "rename", "forget"].filter(Boolean);
}

function fieldsFor(action, fixed) {
  const time = (name, required) => h("input", { name, type: "datetime-local", required });
  const zones = [...new Set([...site.zones.filter((name) => name !== "UTC"), zone.name, "UTC"])];
  const newName = fixed.channel ? "New name" : fixed.match ? "New pattern" : "New name of the equipment, or new pattern";
  const own = {
    shelve: () => field("For", choice("duration", SHELVES, "8h")),
    rename: () => field(newName, h("input", { name: "to", required: true, value: fixed.to ?? fixed.channel ?? "" })),
    extend_maintenance: () => field(`Until, in ${fixed.zone}`, time("until", true)),
    maintenance: () => [
      field("From (empty means at once)", time("from", false)),
      field("Until", time("until", true)),
      h("div.fields", {}, field("Repeat", choice("every", REPEATS, "")), field("Time zone", choice("timezone", Object.fromEntries(zones.map((name) => [name, name]))))),
    ],
  };
  const reason = h(action === "note" ? "textarea" : "input", { name: "reason", maxLength: 2000, required: ["shelve", "note", "maintenance"].includes(action) });
  return [own[action]?.(), field(action === "note" ? "Note" : "Reason", reason)];
}

function selectionFields() {
  const text = (name, placeholder = "") => h("input", { name, placeholder, autocomplete: "off" });
  return [h("div.fields", {}, field("Site", text("site")), field("Equipment", text("equipment"))), field("Or a pattern", text("match", "telemetry/*/vor*/**"))];
}

function preview({ channels, examples, new_names: names, remarks, action }) {
  const list = examples.map((name, place) => h("li", {}, breakable(name), names[place] && [" → ", breakable(names[place])]));
  const later = action === "maintenance" && " It also covers those that appear later.";
  return [h("strong", {}, `This touches ${counted(channels, "channel")}.`, later), h("ul", {}, list, channels > list.length && h("li", {}, "…")), remarks.map((remark) => h("p", {}, badge("warning", remark)))];
}

// `fixed` is what the request holds in any case. With no `action` the operator chooses one, and the channels.
function confirmAction(action, fixed, onDone, title = inWords(fixed), first = "acknowledge") {
  const chooser = !action && choice("action", Object.fromEntries(ON_MANY.map((name) => [name, ACTIONS[name][0]])), first);
  const [explanation, own, outcome, submit] = [h("p.faint"), h("div.stack"), h("div.stack", { role: "alert" }), h("button", { type: "submit" })];
  const chosen = () => action ?? chooser.value;
  const asksFirst = () => chosen() === "rename" || !(fixed.channel || fixed.alert || fixed.zone);
  let expected = null;
  const forgetPreview = () => {
    [expected, submit.textContent] = [null, asksFirst() ? "Check" : ACTIONS[chosen()][0]];
    fill(outcome);
  };
  const showAction = () => [fill(explanation, ACTIONS[chosen()][1]), fill(own, fieldsFor(chosen(), fixed)), forgetPreview()];
  const onsubmit = async (event) => {
    event.preventDefault();
    const { token, site: siteName, equipment, ...typed } = Object.fromEntries([...new FormData(event.target)].filter(([, text]) => text));
    const labels = (siteName || equipment) && { labels: { site: siteName, equipment } };
    const step = asksFirst() && (expected === null ? { dry_run: true } : { expect: expected });
    const body = JSON.stringify({ action: chosen(), ...fixed, zone: undefined, ...labels, ...typed, ...step });
    submit.disabled = true;
    try {
      const headers = { Authorization: `Bearer ${token.trim()}` };
      const answer = await request("api/v1/actions", { method: "POST", body, headers, signal: AbortSignal.timeout(ACTION_PATIENCE_MS) });
      Object.assign(sessionStorage, { token, by: typed.by ?? "" });
      if (answer.dry_run) {
        [expected, submit.textContent] = [answer.channels, `${ACTIONS[chosen()][0]}: ${counted(answer.channels, "channel")}`];
        fill(outcome, preview(answer));
      } else {
        dialog.close();
        onDone(answer);
      }
    } catch (error) {
      forgetPreview();
      fill(outcome, badge("critical", error.message));
    }
    submit.disabled = false;
  };
  const form = h(
    "form.stack",
    { onsubmit, oninput: ({ target }) => (target === chooser ? showAction() : ["reason", "by", "token"].includes(target.name) || forgetPreview()) },
    h("h2", {}, action ? `${ACTIONS[action][0]}: ${title}` : title || "Act on many channels"),
    chooser && [selectionFields(), field("Action", chooser)],
    explanation,
    own,
    site.tokens !== "named" && field("Your name, for the log", h("input", { name: "by", maxLength: 100, value: sessionStorage.by ?? "" })),
    h("label", {}, "Action token", h("input", { name: "token", type: "password", autocomplete: "off", required: true, value: sessionStorage.token ?? "" }), h("small.faint", {}, TOKEN_PLACES[site.tokens])),
    outcome,
    h("div.bar.tight", {}, submit, h("button", { type: "button", onclick: () => dialog.close() }, "Cancel")),
  );
  const dialog = h("dialog.card", { onclose: () => dialog.remove() }, form);
  showAction();
  document.body.append(dialog);
  dialog.showModal();
}

const DONE = {
  ...Object.fromEntries(Object.entries(ACTIONS).map(([action, [label]]) => [action, label])),
  acknowledge: "Acknowledged",
  note: "Note",
  maintenance: "Maintenance",
  extend_maintenance: "Maintenance extended",
  end_maintenance: "Maintenance ended",
  cancel_maintenance: "Maintenance cancelled",
};

// `extra` goes before the text.
function actionRow(record, extra) {
  const { time, action, reason, by, client, level, to, from, until } = record;
  const what = level !== undefined ? `The state at ${+level.toPrecision(4)}` : to ? `From ${inWords(record)} to ${to}` : from ? `${when(from)} to ${when(until)}` : until && `Until ${when(until)}`;
  const text = `${what ? `${what}, by` : "By"} ${by || client}${reason && `: ${reason}`}`;
  return h("div.row.record", {}, h("span.faint", {}, when(time)), badge("idle", DONE[action]), h("span.text", {}, extra, text));
}
