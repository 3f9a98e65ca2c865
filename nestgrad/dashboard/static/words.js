// Numbers as people read them.

export const whole = (number) => Math.round(number).toLocaleString("en-US");

export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

export function short(number, digits = 3) {
  const size = Math.abs(number);
  const rounded = Number(number.toPrecision(digits));
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("+", "") : String(rounded);
}

export function duration(seconds) {
  if (seconds < 0.9995) return seconds ? `${short(seconds * 1000)} ms` : "0";
  return seconds < 120 ? `${short(seconds)} s` : elapsed(seconds);
}

export function elapsed(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return `${minutes ? `${minutes} min ` : ""}${Math.floor(seconds % 60)} s`;
}

export function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let power = 0;
  while (bytes >= 999.5 * 1000 ** power && power < units.length - 1) power += 1;
  return `${short(bytes / 1000 ** power)} ${units[power]}`;
}

export const clock = (unixTime) => new Date(unixTime * 1000).toLocaleTimeString("en-GB");
