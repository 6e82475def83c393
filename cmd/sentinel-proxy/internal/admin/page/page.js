"use strict";

const refreshMs = 1000;
const eventsShown = 30;

// Names come from users and from the network, so they enter the page only as text nodes.
function el(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

const badge = (tone, text) => el("span", `badge ${tone}`, text);
const count = (n) => Math.round(n).toLocaleString("en");

function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

function figures(master, before, elapsed) {
  const items = [];
  const traffic = master.traffic;
  if (traffic) {
    const rate = before?.traffic ? count((traffic.commands - before.traffic.commands) / elapsed) : "–";
    items.push(["Clients", count(traffic.clients)], ["Commands a second", rate], ["Held now", count(traffic.held)],
      ["Replayed", count(traffic.replayed)], ["Uncertain", count(traffic.uncertain)], ["Refused", count(traffic.refused)]);
    if (traffic.cache_hits > 0 && before?.traffic) items.push(["Cache hits a second", count((traffic.cache_hits - before.traffic.cache_hits) / elapsed)]);
  }
  items.push(["Failovers", count(master.failovers)]);
  if (master.failovers > 0) items.push(["Last failover", duration(master.last_failover_seconds)]);
  return el("dl", "", ...items.map(([name, value]) => el("div", "", el("dt", "", name), el("dd", "", value))));
}

// Shares are of the reads since the last refresh, or of all reads while there are none.
function readShares(master, before) {
  const earlier = new Map(before?.nodes.map((node) => [node.address, node.reads]));
  let reads = master.nodes.map((node) => Math.max(0, node.reads - (earlier.get(node.address) ?? 0)));
  if (!reads.some(Boolean)) reads = master.nodes.map((node) => node.reads);
  const total = reads.reduce((sum, n) => sum + n, 0);
  return reads.map((n) => (total ? n / total : null));
}

function shareCell(share) {
  if (share === null) return el("td", "muted", "–");
  const filled = el("span", "");
  filled.style.width = `${share * 100}%`;
  return el("td", "", el("span", "bar", filled), `${Math.round(share * 100)}%`);
}

function nodeState(node, proxied) {
  if (node.down) return badge("bad", "down");
  if (node.role === "master" || !proxied) return badge("good", "up");
  return node.in_pool ? badge("good", "in pool") : badge("warn", "out of pool");
}

function nodes(master, before) {
  const shares = readShares(master, before);
  const headings = ["Node", "Role", "State", "Lag", "Share of reads", "Promotable"].map((name) => el("th", "", name));
  const rows = master.nodes.map((node, i) => el("tr", node.role,
    el("td", "address", node.address),
    el("td", "", node.role),
    el("td", "", nodeState(node, master.traffic)),
    node.lag_seconds === null ? el("td", "muted", "–") : el("td", "", duration(node.lag_seconds)),
    shareCell(shares[i]),
    el("td", node.not_promotable ? "warn" : "", node.role === "master" ? "" : node.not_promotable ?? "yes")));
  return el("div", "scroll", el("table", "", el("tr", "", ...headings), ...rows));
}

function voters(quorum, role) {
  const summary = `${quorum.usable} of ${quorum.voters} voters are usable; a failover needs ${quorum.needed}`;
  const peers = quorum.peers.map((peer) =>
    badge(peer.down ? "bad" : "good", peer.address + (peer.stock ? " (stock)" : "") + (peer.down ? " down" : "")));
  if (role === "voter") peers.unshift(badge("good", "this process"));
  return el("p", "voters", el("span", quorum.usable < quorum.needed ? "bad" : "muted", summary), ...peers);
}

function masterCard(master, { role, history, tops }, before, elapsed) {
  const state = master.state === "up" && master.nodes[0]?.refusal ? "refusing" : master.state;
  const tone = { up: "good", down: "bad" }[state] ?? "warn";
  const where = master.traffic ? `on ${master.listen.join(", ")} · reads: ${master.traffic.read_mode}` : "monitored only";
  return el("section", "",
    el("div", "title", el("h2", "", master.name), badge(tone, state),
      master.failing_over ? badge("warn", "failing over") : "", el("span", "muted", `${where} · epoch ${master.epoch}`)),
    ...master.alarms.map((alarm) => el("p", "alarm", el("strong", "", alarm.kind), " ", alarm.detail)),
    figures(master, before, elapsed), charts(history.get(master.name)), nodes(master, before), voters(master.quorum, role),
    topLists(tops.get(master.name)));
}

function eventRow(event) {
  const tone = /^\+(sdown|odown|tilt)|abort/.test(event.name) ? "bad" : event.name === "+switch-master" ? "good" : "";
  const time = new Date(event.time).toLocaleString("sv", { dateStyle: "short", timeStyle: "medium" });
  return el("tr", "", el("td", "muted", time), el("td", tone, event.name), el("td", "", event.payload));
}

function show(id, ...children) {
  document.getElementById(id).replaceChildren(...children);
}

function render(report, previous) {
  // Counters start again when the process does.
  const elapsed = report.uptime_seconds - (previous?.uptime_seconds ?? Infinity);
  const before = new Map(elapsed > 0 ? previous.masters.map((master) => [master.name, master]) : []);
  show("process", report.ready ? badge("good", "ready") : badge("warn", "not ready"), " ",
    report.tilt ? badge("bad", "TILT") : "", " ",
    el("span", "muted", `${report.role} ${report.id.slice(0, 8)} · ${report.version} · up ${duration(report.uptime_seconds)}`));
  const cards = report.masters.map((master) => masterCard(master, report, before.get(master.name), elapsed));
  show("masters", ...(cards.length ? cards : [el("section", "muted", "No master is monitored.")]));
  const events = report.events.slice(-eventsShown).reverse().map(eventRow);
  show("events", ...(events.length ? events : [el("tr", "", el("td", "muted", "None yet."))]));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5 * refreshMs) });
  return response.json();
}

async function fetchReport() {
  const report = await get("status");
  const [history, top] = await Promise.all([get("history"), report.top ? get("top") : { masters: [] }]);
  return { ...report, history: new Map(Object.entries(history)), tops: new Map(top.masters.map((master) => [master.name, master])) };
}

async function refresh(previous) {
  const offline = document.getElementById("offline");
  try {
    const report = await fetchReport();
    // Redrawing would take away text that someone is copying.
    if (getSelection().isCollapsed) render(report, previous);
    previous = report;
    offline.hidden = true;
  } catch (error) {
    offline.textContent = `The process does not answer (${error.message}). What is shown is out of date.`;
    offline.hidden = false;
  }
  document.body.classList.toggle("stale", !offline.hidden);
  setTimeout(refresh, refreshMs, previous);
}

refresh();
