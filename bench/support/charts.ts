// Draws figures as SVG.

import { OURS } from "./plan.ts";

/** A row's median over the rounds, and the middle half of them. */
export interface Figure {
  readonly name: string;
  readonly low: number;
  readonly median: number;
  readonly high: number;
}

export const format = (value: number): string =>
  value.toLocaleString("en", { maximumSignificantDigits: 3 });

const BLUE = "#1f6feb";
const PEER_COLOURS = ["#d9480f", "#2b8a3e", "#862e9c", "#495057"];

function svg(height: number, shapes: string[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="${height}" font-family="sans-serif" font-size="13">`,
    `  <rect width="100%" height="100%" fill="#fff" />`,
    ...shapes.map((shape) => `  ${shape}`),
    "</svg>\n",
  ].join("\n");
}

function heading(y: number, title: string, note: string): string {
  return `<text x="12" y="${y}"><tspan font-weight="bold">${title}</tspan> (${note})</text>`;
}

/** One group of bars under another. */
export function barChart(groups: { title: string; note: string; figures: Figure[] }[]): string {
  const shapes: string[] = [];
  let y = 8;
  for (const { title, note, figures } of groups) {
    const scale = 400 / Math.max(...figures.map(({ high }) => high));
    const x = (value: number): string => (240 + value * scale).toFixed(1);
    shapes.push(heading(y += 24, title, note));
    for (const { name, low, median, high } of figures) {
      const fill = name.startsWith(OURS) ? BLUE : "#adb5bd";
      const width = (median * scale).toFixed(1);
      shapes.push(
        `<text x="232" y="${y += 20}" text-anchor="end">${name}</text>`,
        `<rect x="240" y="${y - 12}" width="${width}" height="15" fill="${fill}" />`,
        `<path d="M${x(low)} ${y - 4}H${x(high)}" stroke="#212529" />`,
        `<text x="${x(high)}" dx="6" y="${y}">${format(median)}</text>`,
      );
    }
    y += 10;
  }
  return svg(y + 8, shapes);
}

/** Each contender's answers against its load, both in multiples of the capacity. */
export function loadChart(title: string, lines: Map<string, [number, number][]>): string {
  const most = Math.max(1, ...[...lines.values()].flat().map(([load]) => load));
  const x = (load: number): string => (70 + 480 * load / most).toFixed(1);
  const y = (answers: number): string => (260 - 200 * answers).toFixed(1);
  const shapes = [
    heading(28, title, "answers in time ÷ capacity"),
    `<text x="310" y="302" text-anchor="middle">requests offered ÷ capacity</text>`,
  ];
  for (const level of [0, 0.5, 1]) {
    shapes.push(
      `<path d="M${x(0)} ${y(level)}H${x(most)}" stroke="#dee2e6" />`,
      `<text x="60" y="${y(level)}" dy="4" text-anchor="end">${level}</text>`,
    );
  }
  for (let load = 0; load <= most; load++) {
    shapes.push(`<text x="${x(load)}" y="280" text-anchor="middle">${load}</text>`);
  }
  Array.from(lines).forEach(([name, points], index) => {
    const colour = name.startsWith(OURS) ? BLUE : PEER_COLOURS[index % PEER_COLOURS.length];
    // The peers' lines lie on each other, so each has dashes of its own.
    const dashes = name === `${OURS} (Deno)` ? "none" : `${3 * index} ${2 * index}`;
    const stroke = `fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"`;
    const path = points.map(([load, answers]) => `${x(load)} ${y(answers)}`).join("L");
    shapes.push(
      `<path d="M${path}" ${stroke} />`,
      ...points.map(([a, b]) => `<circle cx="${x(a)}" cy="${y(b)}" r="3" fill="${colour}" />`),
      `<path d="M575 ${66 + 22 * index}h30" ${stroke} />`,
      `<text x="612" y="${70 + 22 * index}">${name}</text>`,
    );
  });
  return svg(316, shapes);
}
