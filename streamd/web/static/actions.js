// The dialog in which an operator confirms an action.
"use strict";

const ACTIONS = {
  shelve: ["Shelve", "Detection goes on, but this channel's alerts reach nobody until the time is up."],
  unshelve: ["Unshelve", "Any alert that was held back is sent now."],
  confirm: ["Confirm as a real fault", "The open alert, or else the latest, was right. It then teaches the channel nothing and spends none of its budget, so the same fault is found again."],
  accept: ["Accept as baseline", "The present level, noise or failure rate becomes the usual one, and its alert ends."],
  strike: ["Strike out", "This level is not a healthy state. Going there alerts from now on, until the channel is told to learn again."],
  relearn: ["Learn again", "For after a repair: the baseline and the trend are forgotten, and a new warm-up starts."],
  forget: ["Forget", "The channel and all that was learnt are removed. If it reports again, it starts afresh."],
};
const SHELVES = { "1h": "1 hour", "8h": "8 hours", "1d": "1 day", "7d": "1 week", "30d": "30 days" };

function actionsFor({ shelved, alerts, confirmable }) {
  const acceptable = alerts.some(({ alert }) => ["shift", "variance", "failure_rate"].includes(alert));
  return [shelved ? "unshelve" : "shelve", confirmable && "confirm", acceptable && "accept", "relearn", "forget"].filter(Boolean);
}

function confirmAction(action, channel, onDone, state) {
  const [label, explanation] = ACTIONS[action];
  const field = (text, input) => h("label", {}, text, input);
  const problem = h("p", { role: "alert" });
  const shelves = Object.entries(SHELVES).map(([value, text]) => h("option", { value, selected: value === "8h" }, text));
  const onsubmit = async (event) => {
    event.preventDefault();
    const { token, ...fields } = Object.fromEntries(new FormData(event.target));
    try {
      const body = JSON.stringify({ action, channel, level: state?.level, ...fields });
      await request("api/v1/actions", { method: "POST", body, headers: { Authorization: `Bearer ${token.trim()}` } });
    } catch (error) {
      fill(problem, badge("critical", error.message));
      return;
    }
    sessionStorage.token = token;
    sessionStorage.by = fields.by;
    dialog.close();
    onDone(action);
  };
  const form = h(
    "form.stack",
    { onsubmit },
    h("h2", {}, `${label}: ${state ? `the state at ${state.text} of ` : ""}${channel}`),
    h("p.faint", {}, explanation),
    field("Reason", h("input", { name: "reason", maxLength: 500, required: action === "shelve" })),
    action === "shelve" && field("For", h("select", { name: "duration" }, shelves)),
    field("Your name, for the log", h("input", { name: "by", maxLength: 100, value: sessionStorage.by ?? "" })),
    field("Action token", h("input", { name: "token", type: "password", autocomplete: "off", required: true, value: sessionStorage.token ?? "" })),
    problem,
    h("div.bar.tight", {}, h("button", { type: "submit" }, label), h("button", { type: "button", onclick: () => dialog.close() }, "Cancel")),
  );
  const dialog = h("dialog.card", { onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}
