// Asks the main node for its state and shows it. Whatever it says enters the page as text, never as markup.

import { drawCurves, drawTimeline } from "./charts.js";
import { clock, counted, duration, elapsed, short, size, whole } from "./words.js";

const POLL_MS = 500;
const RETRY_MS = 2000;
const TIMEOUT_MS = 5000;
/** Rounds longer than this are shown while they run. */
const SLOW_ROUND_S = 3;
const MOST_LISTED_IN_ORDER = 16;

const PHASES = {
  loading: ["Loading", "busy"],
  waiting: ["Waiting for workers", "warn"],
  training: ["Training", "busy"],
  finished: ["Finished", "good"],
  stopped: ["Stopped", "warn"],
  failed: ["Failed", "bad"],
};
const WORKER_TONES = { ready: "good", loading: "busy", stalled: "warn", vacant: "warn", lost: "bad" };
const EVENT_TONES = { lost: "bad", wrong: "bad", refused: "bad", stalled: "warn", waiting: "warn", retry: "warn", "zone-unsafe": "warn" };

const element = (id) => document.getElementById(id);

let state = null;
let heardAt = null;
let failures = 0;
/** The state whose timeline stays in view while "Hold still" is pressed. */
let held = null;

/** Leaves unchanged text alone, so that it can be selected. */
function write(node, text, className = "") {
  if (node.textContent !== text) node.textContent = text;
  if (node.className !== className) node.className = className;
}

/** Each of `rows` is a list of cells, and each cell a text and perhaps a class name. */
function fill(body, rows) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  for (const [index, cells] of rows.entries()) {
    const row = body.rows[index] ?? body.insertRow();
    for (const [column, cell] of cells.entries()) write(row.cells[column] ?? row.insertCell(), ...cell);
  }
}

/** The phase in a word, its tone, and what more there is to say. */
function verdict() {
  const gone = failures > 1;
  if (!state) return gone ? ["No answer", "bad", "The main node does not answer."] : ["Connecting", "", ""];
  const [word, tone] = PHASES[state.phase];
  const exited = gone ? " The main node has exited." : "";
  if (state.phase === "finished") {
    const { converged, reason } = state.result;
    const ending = `The run has ended after ${counted(state.round, "round")}`;
    if (!state.tol) return [word, tone, `${ending}: ${reason}.${exited}`]; // it had no goal to reach
    return converged
      ? [word, tone, `${ending}, and has converged: ${reason}.${exited}`]
      : ["Not converged", "warn", `${ending} without converging: ${reason}.${exited}`];
  }
  if (state.phase === "failed") return [word, tone, `The run has failed. The main node's log says why.${exited}`];
  if (state.phase === "stopped") return [word, tone, `The run was stopped before its end.${exited}`];
  if (gone) {
    const since = `The main node has not answered since ${clock(heardAt)}, and this is what it said last.`;
    return ["No answer", "bad", `${since} The page goes on when the main node is back.`];
  }
  return [word, tone, state.phase === "waiting" ? `The run is ${state.shortage}.` : ""];
}

/** It stays in view, since the list of events moves on. */
function verification({ wrong_workers: wrong, result }) {
  const sentences = [];
  if (wrong.length) sentences.push(`Expelled for wrong sums: ${wrong.join(", ")}.`);
  if (result?.verified < 1) sentences.push(`The final sums are verified for only ${Math.floor(100 * result.verified)}% of the rows.`);
  return sentences.join(" ");
}

function showVerdict() {
  const [word, tone, notice] = verdict();
  write(element("phase"), word, tone);
  write(element("notice"), notice, tone);
  element("notice").hidden = !notice;
  const doubts = state ? verification(state) : "";
  write(element("verification"), doubts, state?.wrong_workers.length ? "bad" : "warn");
  element("verification").hidden = !doubts;
  element("main").classList.toggle("stale", word === "No answer");
  document.title = `${word === "Training" ? `Round ${whole(state.round)}` : word} · nestgrad`;
}

function showLoading({ loading, phase }) {
  element("loading").hidden = phase !== "loading";
  const { rows, bytes, total_bytes: total } = loading ?? {};
  const volume = total ? `${size(bytes)} of ${size(total)}` : bytes && size(bytes);
  write(element("loaded"), loading ? [counted(rows, "row"), volume].filter(Boolean).join(", ") : "");
  if (total) element("progress").value = bytes / total;
  else element("progress").removeAttribute("value");
}

function showFigures({ round, objective, gradient, tol, workers, slots, timeline, ...run }) {
  const figure = (id, value, note, tone) => {
    write(element(id), value ?? "–", tone);
    write(element(`${id}-note`), note ?? "");
  };
  const count = (wanted) => workers.filter((worker) => worker.state === wanted).length;
  const age =
    run.running?.age_s > SLOW_ROUND_S
      ? `round ${whole(run.running.round)} has run for ${elapsed(run.running.age_s)}`
      : `${elapsed(run.elapsed_s)} since the start`;
  figure("round", round ? whole(round) : null, age);
  const slope = gradient === null ? null : `gradient ${short(gradient, 2)}${tol ? `, goal ${short(tol)}` : ""}`;
  figure("objective", objective?.toPrecision(8), slope);
  const latest = timeline.at(-1);
  figure("time", latest && duration(latest.latency_s), latest && `mean ${duration(run.mean_round_s)}`);
  const others = ["lost", "stalled", "loading", "connected", "spare"].filter(count).map((name) => `${count(name)} ${name}`);
  const zones = new Set(workers.map((worker) => worker.zone).filter(Boolean)).size;
  if (zones) others.push(counted(zones, "zone"));
  const seats = Math.max(slots, workers.filter((worker) => worker.slot !== null).length);
  figure("ready", `${count("ready")} of ${seats}`, others.join(", "), count("lost") ? "bad" : "");
}

function showRounds({ timeline, history, tol }) {
  element("rounds").hidden = !timeline.length;
  if (!timeline.length) return;
  const shown = held ?? state;
  element("legend-taken").hidden = shown.scheme !== "pool";
  drawTimeline(element("timeline"), shown);

  const draw = (id, curves, axis) => drawCurves(element(id), history.round, curves, axis);
  // A step that was tried and rejected may be vastly worse than the start, and must not flatten the rest.
  const start = history.objective.find(Number.isFinite);
  const ceiling = start + Math.abs(start);
  draw("objective-chart", { objective: history.objective }, { label: (value) => short(value, 5), ceiling });
  draw("gradient-chart", { gradient: history.gradient }, { label: short, logarithmic: true, goal: tol });
  const times = { slowest: history.slowest_s, mean: history.mean_s };
  const median = times.mean.toSorted((a, b) => a - b)[times.mean.length >> 1];
  const logarithmic = Math.max(...times.slowest) > 30 * median;
  draw("time-chart", times, { label: duration, floor: 0, logarithmic });
}

function showWorkers({ workers, running, mean_round_s: mean }) {
  element("roster").classList.toggle("slow", Math.max(mean, running?.age_s ?? 0) > SLOW_ROUND_S);
  const many = workers.length > MOST_LISTED_IN_ORDER;
  const wanted = many ? element("filter").value.trim().toLowerCase() : "";
  element("filter").hidden = !many;
  const listed = workers.filter((one) => `${one.name} ${one.zone} ${one.state}`.toLowerCase().includes(wanted));
  // In a long list, those in trouble come first. Coarse steps keep the others from changing places.
  const trouble = (one) => (["ready", "spare"].includes(one.state) ? Math.floor(2 * one.left_behind) : 3);
  if (many) listed.sort((a, b) => trouble(b) - trouble(a));
  const percent = (one) => (one.left_behind === null ? "" : `${Math.round(100 * one.left_behind)}%`);
  const cells = (one) => [
    [String(one.slot ?? "–")],
    [one.name || "–"],
    [one.zone || "–"],
    [one.state, `state ${WORKER_TONES[one.state] ?? ""}`],
    [String(running?.tasks[one.slot] ?? ""), "tasks"],
    [percent(one), percent(one) && "share"],
  ];
  fill(element("workers"), listed.map(cells));
  for (const [index, one] of listed.entries()) element("workers").rows[index].style.setProperty("--share", percent(one));
}

function show() {
  showVerdict();
  if (!state || document.hidden) return;
  element("main").hidden = false;
  write(element("data"), state.data);
  write(element("job"), `${state.scheme} scheme, ${counted(state.slots, "worker")}, tolerance ${state.tolerance}`);
  for (const part of [showLoading, showFigures, showRounds, showWorkers]) part(state);
  const events = state.events.map(({ time, kind, text }) => [[clock(time)], [text, EVENT_TONES[kind]]]);
  fill(element("events"), events.reverse());
}

async function poll() {
  try {
    const response = await fetch("api/state", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(response.statusText);
    [state, heardAt, failures] = [await response.json(), Date.now() / 1000, 0];
  } catch {
    failures += 1;
  }
  setTimeout(poll, failures > 1 ? RETRY_MS : POLL_MS);
  show();
}

element("hold").addEventListener("click", () => {
  held = held ? null : state;
  element("hold").setAttribute("aria-pressed", Boolean(held));
  show();
});
element("filter").addEventListener("input", show);
document.addEventListener("visibilitychange", show);
addEventListener("resize", show);
poll();
