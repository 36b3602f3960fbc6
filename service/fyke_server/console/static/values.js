// Read users' values without rounding them, and put values and figures into words.

/** A number that JavaScript would write back otherwise, such as 2^53 + 1, keeps its own text. */
export const parseExactly = (text) =>
  JSON.parse(text, (_, value, context) =>
    typeof value === "number" && context && context.source !== String(value)
      ? JSON.rawJSON(context.source)
      : value,
  );

export const clip = (text, most) =>
  text.length > most
    ? `${text
        .slice(0, most - 1)
        .toWellFormed()
        .replace(/\uFFFD$/, "")}…`
    : text;

export const plain = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export const count = (number) => Math.round(number).toLocaleString("en");

export const counted = (number, one, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;

/** A rate is undefined until there are two readings. */
export function rate(number) {
  if (number === undefined) return "–";
  return number > 0 && number < 10 ? number.toFixed(1) : count(number);
}

export const percent = (share) => (share === undefined ? "–" : `${(100 * share).toFixed(1)}%`);

export function bytes(number) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(number, 1)) / 10));
  return `${(number / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export const time = (milliseconds) => new Date(milliseconds).toJSON() ?? plain(milliseconds);
