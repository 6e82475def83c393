"use strict";

// The charts of rate and latency, and the lists of who makes the load. page.js has the helpers.

const chartSeconds = 300;
const chartHeight = 100;

function shape(tag, className, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries({ class: className, ...attributes })) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function latency(seconds) {
  if (seconds >= 1) return `${Number(seconds.toPrecision(2))} s`;
  return `${Number((seconds * 1000).toPrecision(2))} ms`;
}

function size(bytes) {
  return bytes < 1 << 20 ? `${Math.round(bytes / 1024)} KiB` : `${(bytes / (1 << 20)).toFixed(1)} MiB`;
}

// A scale has its ends' labels, and gives a value's share of the height, or null for a gap.
function rateScale(points) {
  const highest = Math.max(1, ...points.map((point) => point.per_second));
  const step = 10 ** Math.floor(Math.log10(highest));
  const top = Math.ceil(highest / step) * step;
  return { top: count(top), bottom: "0", share: (rate) => rate / top };
}

// It is logarithmic, because a failover takes a thousand times as long as a command.
function latencyScale(points) {
  const low = -5;
  const high = Math.ceil(Math.log10(Math.max(1e-3, ...points.map((point) => point.p99))));
  const share = (seconds) => (seconds > 0 ? Math.max(0, Math.log10(seconds) - low) / (high - low) : null);
  return { top: latency(10 ** high), bottom: latency(10 ** low), share };
}

function chart(title, points, scale, lines) {
  const end = points.at(-1).time;
  const span = Math.min(chartSeconds, Math.max(60, Math.ceil((end - points[0].time) / 60) * 60));
  const x = (point) => point.time - end + span;
  const paths = lines.map(({ field }) => {
    let gap = true;
    const steps = points.map((point) => {
      const share = scale.share(point[field]);
      const place = `${x(point)} ${chartHeight * (1 - share)}`;
      const step = share === null ? "" : gap ? `M${place}h0` : `L${place}`;
      gap = share === null;
      return step;
    });
    return shape("path", field, { d: steps.join("") });
  });
  const marks = points.filter((point) => point.failover).map((point) =>
    shape("line", "failover", { x1: x(point), x2: x(point), y1: 0, y2: chartHeight },
      shape("title", "", {}, `Failover at ${new Date(point.time * 1000).toLocaleTimeString("sv")}`)));
  const legend = lines.filter((line) => line.name).map((line) => el("span", `key ${line.field}`, line.name));
  const drawing = shape("svg", "", { viewBox: `0 0 ${span} ${chartHeight}`, preserveAspectRatio: "none", role: "img", "aria-label": title }, ...marks, ...paths);
  return el("figure", "chart",
    el("figcaption", "", title, ...legend, marks.length ? el("span", "key bad", "failover") : ""),
    el("div", "axis vertical", el("span", "", scale.top), el("span", "", scale.bottom)), drawing,
    el("div", "axis", el("span", "", `${span / 60} min ago`), el("span", "", "now")));
}

function charts(points) {
  if (!points?.length) return "";
  return el("div", "pair",
    chart("Commands a second", points, rateScale(points), [{ field: "per_second" }]),
    chart("Latency", points, latencyScale(points), [{ field: "p50", name: "median" }, { field: "p99", name: "99th percentile" }]));
}

function topList(title, items, figure, text) {
  const rows = items.map((item) => el("tr", "", el("td", "", figure(item)), el("td", "address", text(item))));
  return el("div", "top", el("h3", "", title), rows.length ? el("table", "", ...rows) : el("p", "muted", "None."));
}

function topLists(top) {
  if (!top) return "";
  const rate = (item) => `${item.per_second < 10 ? item.per_second.toFixed(1) : count(item.per_second)}/s`;
  const key = (item) => (item.key ?? "") + (item.database ? ` (database ${item.database})` : "");
  const call = (item) => `${item.command} ${key(item)} from ${item.client.name || item.client.host}`;
  return el("div", "pair",
    topList("Hottest keys", top.keys, rate, key),
    topList("Busiest clients", top.clients, rate, (client) => `${client.host} ${client.name} as ${client.user}`),
    topList("Largest replies", top.replies, (reply) => size(reply.bytes), call),
    topList("Slowest commands", top.commands, (command) => latency(command.seconds), call));
}
