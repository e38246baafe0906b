import { percentile } from "./load.ts";
import { OURS, type Scenario } from "./plan.ts";

/** Each round's figure, by scenario and row. */
export type Samples = Map<Scenario, Map<string, number[]>>;

const format = (value: number) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/** A scenario's rows, best first. */
function ranked(scenario: Scenario, samples: Samples) {
  const rows = Array.from(samples.get(scenario) ?? [], ([name, values]) => {
    const [low, median, high] = [25, 50, 75].map((p) => percentile(values, p));
    return { name, low, median, high };
  });
  return rows.sort((a, b) => scenario.lowerIsBetter ? a.median - b.median : b.median - a.median);
}

function table(rows: string[][]): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const lines = [rows[0], widths.map((width) => "-".repeat(width)), ...rows.slice(1)];
  return lines.map((row) =>
    `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`
  ).join("\n");
}

export function markdown(samples: Samples): string {
  const sections = [...samples.keys()].map((scenario) => {
    const rows = ranked(scenario, samples);
    const base = rows.find(({ name }) => name === OURS) ?? rows[0];
    const cells = rows.map((
      { name, low, median, high },
    ) => [
      name,
      format(median),
      `${format(low)} to ${format(high)}`,
      (median / base.median).toFixed(2),
    ]);
    return `### ${scenario.title}\n\n${
      table([["Contender", scenario.unit, "Middle half", "Ratio"], ...cells])
    }`;
  });
  return sections.join("\n\n");
}

/** A bar chart of each scenario that has peers in it. */
export function chart(samples: Samples): string {
  const shapes: string[] = [];
  let y = 8;
  for (const scenario of samples.keys()) {
    const rows = ranked(scenario, samples);
    if (!rows.some(({ name }) => name === OURS)) continue;
    const scale = 440 / Math.max(...rows.map(({ high }) => high));
    const x = (value: number) => (200 + value * scale).toFixed(1);
    const note = `${scenario.unit}; ${scenario.lowerIsBetter ? "shorter" : "longer"} is better`;
    shapes.push(
      `<text x="12" y="${y +=
        24}"><tspan font-weight="bold">${scenario.title}</tspan> (${note})</text>`,
    );
    for (const { name, low, median, high } of rows) {
      const fill = name === OURS ? "#1f6feb" : name.startsWith(OURS) ? "#9ec5fe" : "#adb5bd";
      shapes.push(
        `<text x="192" y="${y += 20}" text-anchor="end">${name}</text>`,
        `<rect x="200" y="${y - 12}" width="${
          (median * scale).toFixed(1)
        }" height="15" fill="${fill}" />`,
        `<path d="M${x(low)} ${y - 4}H${x(high)}" stroke="#212529" />`,
        `<text x="${x(high)}" dx="6" y="${y}">${format(median)}</text>`,
      );
    }
    y += 10;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="${
      y + 8
    }" font-family="sans-serif" font-size="13">`,
    `  <rect width="100%" height="100%" fill="#fff" />`,
    ...shapes.map((shape) => `  ${shape}`),
    "</svg>\n",
  ].join("\n");
}
