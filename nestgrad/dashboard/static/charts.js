// The plots, as SVG. Their colours are in page.css.

import { duration, whole } from "./words.js";

const MOST_NAMED_LANES = 32;
const NAME_LENGTH = 18;

function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

/** Empties the picture, and returns its width. */
function clear(svg, height) {
  svg.setAttribute("height", height);
  const width = svg.getBoundingClientRect().width;
  svg.replaceChildren();
  return width;
}

function roundTicks(low, high, most, smallestStep = 0) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / most));
  const nice = [1, 2, 5, 10].map((k) => k * unit).find((step) => (high - low) / step <= most) ?? unit * 10;
  const step = Math.max(smallestStep, nice);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

/**
 * `curves` maps a class name to a value, or null, for each of `rounds`. The axis holds every value up to
 * `ceiling`, and `floor` and `goal` if they are given.
 */
export function drawCurves(svg, rounds, curves, { label, logarithmic, floor, goal, ceiling = Infinity }) {
  const [left, top, bottom] = [54, 10, 112];
  const right = clear(svg, bottom + 18) - 12;
  const drawable = (value) => Number.isFinite(value) && (!logarithmic || value > 0);
  const scale = logarithmic ? Math.log10 : (value) => value;
  const values = Object.values(curves).flat().filter((value) => drawable(value) && value <= ceiling);
  if (!values.length) return;
  const levels = [...values, floor, goal].filter(drawable).map(scale);
  let [low, high] = [Math.min(...levels), Math.max(...levels)];
  const margin = logarithmic ? 1 : 1e-4 * Math.abs(high) || 1;
  if (high - low < margin) [low, high] = [low - margin, high + margin];
  const [first, last] = [rounds[0], Math.max(rounds.at(-1), rounds[0] + 1)];
  const x = (round) => left + ((round - first) / (last - first)) * (right - left);
  const y = (level) => Math.max(top, bottom - ((level - low) / (high - low)) * (bottom - top));

  for (const level of roundTicks(low, high, 4, logarithmic ? 1 : 0)) {
    add(svg, "path", { class: "grid", d: `M${left} ${y(level)}H${right}` });
    add(svg, "text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, label(logarithmic ? 10 ** level : level));
  }
  for (const round of roundTicks(first, last, 5, 1)) {
    add(svg, "text", { x: x(round), y: bottom + 16, "text-anchor": "middle" }, whole(round));
  }
  if (drawable(goal)) add(svg, "path", { class: "goal", d: `M${left} ${y(scale(goal))}H${right}` });
  for (const [name, curve] of Object.entries(curves)) {
    const points = curve.flatMap((value, at) => (drawable(value) ? `${x(rounds[at])} ${y(scale(value))}` : []));
    if (points.length) add(svg, "path", { class: `curve ${name}`, d: `M${points[0]}L${points.join("L")}` });
  }
}

/** A slot's bars in one round: the kind, and from when to when in seconds. */
function* bars(round, slot, pooled) {
  const flags = (round.flags_us[slot] ?? []).map((at) => at / 1e6);
  const used = new Set(round.used[slot]);
  for (const [task, end] of flags.entries()) {
    const kind = !used.has(task) ? "unneeded" : pooled && task >= round.own[slot] ? "taken" : "used";
    yield [kind, flags[task - 1] ?? 0, end];
  }
  const kind = ["absent", "overdue", "behind"].find((name) => round[name].includes(slot));
  if (kind) yield [kind, flags.at(-1) ?? 0, round.latency_s];
}

/** A lane for each slot and a bar for each task, which ends at its flag. */
export function drawTimeline(svg, { timeline: rounds, workers, scheme }) {
  const holders = new Map(workers.map((worker) => [worker.slot, worker]));
  const slots = Math.max(...rounds.map((round) => round.flags_us.length));
  const named = slots <= MOST_NAMED_LANES;
  const lane = Math.max(2, Math.min(22, Math.floor(520 / slots)));
  const [top, bottom] = [18, 18 + lane * slots];
  const right = clear(svg, bottom + 18);
  const withNames = named && right > 600;
  const left = withNames ? 150 : 30;
  // Rounds stand side by side: the time between them is the main node's, and says nothing of workers.
  const perSecond = (right - left) / rounds.reduce((sum, round) => sum + round.latency_s, 1e-9);
  const gap = lane >= 12 ? 2 : lane >= 4 ? 0.5 : 0;

  const paths = {};
  let start = left;
  for (const round of rounds) {
    for (let slot = 0; slot < slots; slot += 1) {
      for (const [kind, from, to] of bars(round, slot, scheme === "pool")) {
        const width = Math.max(0.6, (to - from) * perSecond - 1).toFixed(1);
        const corner = `${(start + from * perSecond + 1).toFixed(1)} ${top + slot * lane + gap}`;
        (paths[kind] ??= []).push(`M${corner}h${width}v${lane - 2 * gap}h-${width}z`);
      }
    }
    const room = round.latency_s * perSecond;
    const query = round.query === "gradient" ? "" : ` ${round.query}`;
    const fitting = (...texts) => texts.find((text) => text.length * 6.5 + 6 < room) ?? "";
    const number = whole(round.round);
    add(svg, "path", { class: "border", d: `M${start} 2V${bottom + 14}` });
    add(svg, "text", { x: start + 4, y: 11 }, fitting(`round ${number}${query}`, number + query, number));
    add(svg, "text", { x: start + 4, y: bottom + 14 }, fitting(duration(round.latency_s)));
    start += room;
  }
  for (const [kind, pieces] of Object.entries(paths)) add(svg, "path", { class: `bars ${kind}`, d: pieces.join("") });

  const numberEvery = named ? 1 : slots > 96 ? 16 : 4;
  for (let slot = 0; slot < slots; slot += 1) {
    const { name = "", zone = "", state = "" } = holders.get(slot) ?? {};
    const baseline = top + (slot + 0.5) * lane + 4;
    if (slot % numberEvery === 0) add(svg, "text", { x: 22, y: baseline, "text-anchor": "end" }, slot);
    if (withNames) {
      // Workers' names differ at the end.
      const tail = name.length > NAME_LENGTH ? `…${name.slice(1 - NAME_LENGTH)}` : name;
      add(svg, "text", { x: 30, y: baseline, class: state === "lost" ? "bad" : "" }, tail);
    }
    const area = add(svg, "rect", { class: "lane", y: top + slot * lane, width: right, height: lane });
    add(area, "title", {}, [`slot ${slot}`, name, zone, state].filter(Boolean).join(", "));
  }
}
