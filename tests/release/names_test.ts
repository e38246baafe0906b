import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import * as today from "../../mod.ts";
import { cli } from "../support/process.ts";
import { test } from "../support/test.ts";
import { deno, RELEASES } from "./releases.ts";

function assertKept(before: Iterable<string>, now: Iterable<string>) {
  const [old, kept] = [[...before], new Set(now)];
  assert(old.length > 0, "nothing was found in the release");
  assert.deepEqual(old.filter((name) => !kept.has(name)), []);
}

/** Each export, with the members of a class and the values of an enum. */
function members(module: object): string[] {
  return Object.entries(module).flatMap(([name, value]) => [
    name,
    ...(typeof value === "function"
      ? [value, value.prototype ?? {}].flatMap(Object.getOwnPropertyNames)
      : Object.entries(value).map(([key, item]) => `${key}=${typeof item === "function" || item}`))
      .map((member) => `${name}.${member}`),
  ]);
}

function paths(value: unknown, path = ""): string[] {
  if (typeof value !== "object" || value === null) return [path];
  return Object.entries(value).flatMap(([key, item]) => paths(item, `${path}.${key}`));
}

/** The fields of a snapshot that has every kind of row, and the series and labels made from it. */
async function metricNames(library: typeof today): Promise<string[]> {
  await using node = new library.MessagingService({ port: 0, stages: { disk: 1 } });
  await node.listen();
  await assert.rejects(node.request(library.Verb.READ_REQ, new Uint8Array(), node.address));
  const series = library.prometheusText(node.metrics()).replace(
    /^# HELP.*\n|=".*?"| [\d.]+$/gm,
    "",
  );
  return [...paths(node.metrics()), ...series.split("\n")];
}

for (const release of RELEASES) {
  const { commit, folder, entries, library } = release;

  test(`every export of ${commit} is still there, types included`, async () => {
    const imports = [];
    for (const [entry, file] of Object.entries(entries)) {
      const lists = Deno.readTextFileSync(file).matchAll(/^export (?:type )?\{([^}]*)\}/gm);
      const names = [...lists].flatMap(([, list]) => list.replaceAll("type ", "").match(/\w+/g)!);
      imports.push(`import type { ${names.join(", ")} } from "${entry}";`);
      const [before, now] = [await import(pathToFileURL(file).href), await import(entry)];
      if (names.length > 0) assertKept(members(before), members(now));
    }
    await Deno.writeTextFile(`${folder}/exports.ts`, imports.join("\n"));
    await deno(release, "check", "exports.ts");
  });

  test(`every metric of ${commit} is still there`, async () => {
    assertKept(await metricNames(library), await metricNames(today));
  });

  test(`every command and flag of ${commit} is still taken`, async () => {
    const help = await deno(release, "run", "-A", entries["@internode/messaging/cli"], "--help");
    const words = (text: string) => text.match(/--[a-z-]+|(?<=^ {2})[a-z]+(?= <peer>)/gm)!;
    assertKept(words(help), words((await cli(["--help"])).stdout));
    // The help lists each flag under its command, or under none if every command takes it. The bad
    // address is reported only after the flags are parsed, so that error shows the flag was accepted.
    let command = "ping";
    for (const word of words(help.slice(help.indexOf("Commands")))) {
      if (!word.startsWith("--")) command = word;
      else if (word !== "--help" && word !== "--version") {
        const value = new RegExp(`${word}(, --\\S+)* <`).test(help) ? ["12"] : [];
        const { stdout, stderr } = await cli([command, "no-port", word, ...value]);
        assert.match(stdout + stderr, /has no port/, `${command} ${word}`);
      }
    }
  });
}
