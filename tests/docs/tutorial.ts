// Does what docs/tutorial.md tells its reader to do, and compares what the page shows.

import assert from "node:assert/strict";
import { Child, freePort, pathOf, run } from "../support/process.ts";

/** Gives `printed` the counts of `shown`, where they differ by no more than a few. */
function roundTo(shown: string, printed: string): string {
  const counts = shown.match(/\d+/g)!;
  let index = 0;
  return printed.replace(/\d+/g, (count) => {
    const expected = counts[index++];
    return Math.abs(Number(count) - Number(expected)) <= 20 ? expected : count;
  });
}

/** Follows the tutorial after its installation, in `folder`, with `runtime` in place of `node`. */
export async function followTutorial(folder: string, [command, ...flags]: string[]) {
  const ports = new Map(["7001", "7002", "7003"].map((port) => [port, String(freePort())]));
  const page = Deno.readTextFileSync(pathOf("docs/tutorial.md"))
    .replace(/\b700[123]\b/g, (port) => ports.get(port)!);
  await using stack = new AsyncDisposableStack();
  const servers = new Map<string, Child>();
  const complaints: Promise<string>[] = [];
  const stop = async (port: string) => {
    servers.get(port)!.kill("SIGINT");
    await servers.get(port)!.process.status;
    servers.delete(port);
  };

  async function type(args: string[]): Promise<string> {
    if (["server.mjs", "shard.mjs"].includes(args[0])) {
      const server = stack.use(
        new Child(command, [...flags, ...args], { cwd: folder, stderr: "piped" }),
      );
      complaints.push(new Response(server.process.stderr).text());
      servers.set(args[1], server);
      return `${await server.line()}\n`;
    }
    const { code, stdout, stderr } = await run(command, [...flags, ...args], { cwd: folder });
    assert.deepEqual([code, stderr], [0, ""], args.join(" "));
    return stdout;
  }

  let commands = 0;
  const steps = /^```(\w+)\n([^]*?)^```$|Press Ctrl-C in the (terminals?)/gm;
  for (const [, kind, body, terminals] of page.slice(page.indexOf("\n## 2.")).matchAll(steps)) {
    if (terminals !== undefined) {
      const all = terminals === "terminals";
      await Promise.all((all ? [...servers.keys()] : [ports.get("7003")!]).map(stop));
    } else if (kind === "js") {
      await Deno.writeTextFile(`${folder}/${/^\/\/ (\S+)/.exec(body)![1]}`, body);
    } else if (kind === "sh") {
      const { code, stderr } = await run("sh", ["-ec", body], { cwd: folder });
      assert.equal(code, 0, stderr);
    } else {
      for (const [, line, shown] of body.matchAll(/^\$ node (.*)\n([^$]*)/gm)) {
        const printed = await type(line.split(" "));
        assert.equal(line === "overload.mjs" ? roundTo(shown, printed) : printed, shown, line);
        commands++;
      }
    }
  }
  assert.equal(commands, page.match(/^\$ /gm)!.length);
  await Promise.all([...servers.keys()].map(stop));
  assert.equal((await Promise.all(complaints)).join(""), "");
}
