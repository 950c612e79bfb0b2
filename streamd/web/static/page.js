// Chooses the view from the address, and keeps it fresh.
"use strict";

const POLL_MS = 2000, PATIENCE_MS = 25000;
let view, timer, turn = 0;

async function request(path, options) {
  const unanswered = (error) => Promise.reject(Object.assign(error, { unanswered: true }));
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS), ...options }).catch(unanswered);
  const body = await response.json().catch(unanswered);
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

async function refresh() {
  clearTimeout(timer);
  const [mine, started] = [++turn, performance.now()];
  let trouble;
  try {
    const answer = await request(view.path, view.isMadeOnce && { signal: AbortSignal.timeout(ACTION_PATIENCE_MS) });
    if (mine !== turn) return; // a newer request has overtaken this one
    trouble = answer.ready ? "" : `Nothing is being watched: ${answer.problem}`;
    document.getElementById("clock").textContent = when(answer.now);
    refill(document.getElementById("zone"), zoneChooser(answer.zones, () => openView(readAddress())));
    Object.assign(site, { zones: answer.zones, tokens: answer.tokens });
    await view.show(answer);
  } catch (error) {
    if (!(error.status || error.unanswered)) reportError(error);
    trouble = error.status ? `streamd says: ${error.message}.` : "streamd does not answer. What you see may be out of date.";
  }
  if (mine !== turn) return;
  // A large network is asked less often, so that watching costs the daemon little.
  if (!view.isMadeOnce) timer = setTimeout(refresh, Math.min(Math.max(POLL_MS, 10 * (performance.now() - started)), PATIENCE_MS));
  Object.assign(document.getElementById("trouble"), { textContent: trouble, hidden: !trouble });
}

function readAddress() {
  const [, kind = "", name = "", query] = location.hash.match(/^#\/(\w+)\/?([^?]*)\??(.*)/) ?? [];
  const asked = Object.fromEntries([...new URLSearchParams(query)].filter(([key]) => ["alert", "from", "to", "last", "site", "equipment", "page"].includes(key)));
  try {
    return { kind, name: decodeURIComponent(name), asked };
  } catch {
    return { kind: "" };
  }
}

function viewFor({ kind, name, asked }) {
  // The alerts on a lost broker or a dark site have no channel of their own.
  if (kind === "channel" && name && !/^streamd\/(broker|site|storage|test)\b/.test(name)) return new ChannelView(name, asked, refresh);
  if (kind === "equipment") return new EquipmentView(name, asked, refresh);
  if (kind === "logbook") return new LogbookView(asked);
  if (kind === "maintenance") return new MaintenanceView(refresh);
  if (kind === "work") return new WorkView(name, asked, refresh);
  if (kind === "report") return new ServiceView(asked);
  return kind === "planning" ? new PlanningView() : new Overview(refresh);
}

function openView(address) {
  view?.close?.();
  view = viewFor(address);
  fill(document.querySelector("main"), view.elements);
  refresh();
}

function route() {
  if (location.hash.startsWith("#token=")) {
    sessionStorage.token = location.hash.slice("#token=".length);
    history.replaceState(null, "", "#/");
  }
  const address = readAddress();
  const isSame = address.name === view?.name && view.constructor === { channel: ChannelView, equipment: EquipmentView }[address.kind];
  if (isSame) return refresh(view.ask(address.asked));
  openView(address);
  scrollTo(0, 0);
}

addEventListener("hashchange", route);
route();
