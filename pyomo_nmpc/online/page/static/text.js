// Elements, and numbers as words. Every name and message goes into the page through here, as text.

const DURATIONS = [["d", 86400], ["h", 3600], ["min", 60]];

export const byId = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children); // strings become text nodes
  return element;
}

export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text; // a screen reader tells of each change
}

// No digit before the point is rounded away: 101325 Pa is not 101330.
export function number(value, digits = 5) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e9)) return Number(value.toPrecision(digits)).toExponential();
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

export function quantity(value, unit, digits) {
  return number(value, digits) + (unit && Number.isFinite(value) ? ` ${unit}` : "");
}

export const seconds = (value) => (value < 1 ? `${number(1000 * value, 3)} ms` : `${number(value, 3)} s`);

export function duration(elapsed) {
  const [unit, length] = DURATIONS.find(([, length]) => elapsed >= 2 * length) ?? ["s", 1];
  return `${Math.floor(elapsed / length)} ${unit}`;
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
