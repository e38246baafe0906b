// Child processes that are driven by lines of text, for tests and benchmarks.

import { fileURLToPath } from "node:url";
import { ON_DENO } from "./test.ts";

export const ROOT = new URL("../../", import.meta.url);

export function pathOf(relative: string): string {
  return fileURLToPath(new URL(relative, ROOT));
}

export async function* linesOf(stream: ReadableStream<BufferSource>): AsyncGenerator<string> {
  let rest = "";
  for await (const text of stream.pipeThrough(new TextDecoderStream())) {
    const lines = (rest + text).split("\n");
    rest = lines.pop()!;
    yield* lines;
  }
}

/** A process that answers each line on its standard input with a line on its standard output. */
export class Child implements AsyncDisposable {
  readonly process: Deno.ChildProcess;
  readonly #lines: AsyncGenerator<string>;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;

  constructor(command: string, args: string[], options: Deno.CommandOptions = {}) {
    this.process = new Deno.Command(command, { args, stdin: "piped", stdout: "piped", ...options })
      .spawn();
    this.#lines = linesOf(this.process.stdout);
    this.#input = this.process.stdin.getWriter();
  }

  /** Runs a script of this repository. */
  static deno(script: string, args: string[] = [], flags: string[] = ["-A"]): Child {
    return new Child(Deno.execPath(), ["run", "-q", ...flags, pathOf(script), ...args]);
  }

  /** Runs a script in a process that may hold only so many descriptors. */
  static limited(descriptors: number, script: string, args: string[] = []): Child {
    const command = [Deno.execPath(), ...ON_DENO ? ["run", "-q", "-A"] : [], pathOf(script)];
    return new Child("sh", [
      "-c",
      `ulimit -n ${descriptors} && exec "$@"`,
      "sh",
      ...command,
      ...args,
    ]);
  }

  async line(timeoutMs = 120_000): Promise<string> {
    const timer = setTimeout(() => this.kill(), timeoutMs);
    const { value, done } = await this.#lines.next().finally(() => clearTimeout(timer));
    if (done) throw new Error(`The process ended, or said nothing for ${timeoutMs} ms`);
    return value;
  }

  async tell(line: string): Promise<void> {
    await this.#input.write(new TextEncoder().encode(`${line}\n`));
  }

  async ask(line: string): Promise<string> {
    await this.tell(line);
    return await this.line();
  }

  kill(signal: Deno.Signal = "SIGKILL"): void {
    try {
      this.process.kill(signal);
    } catch {
      // It has ended already.
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.kill();
    await this.process.status;
    await this.#input.close().catch(() => {});
    await this.#lines.next();
    await this.#lines.return(undefined);
  }
}

/** Runs a command to its end. */
export async function run(
  command: string,
  args: string[],
  options: Deno.CommandOptions & { input?: Uint8Array } = {},
) {
  const { input, ...rest } = options;
  const child = new Deno.Command(command, {
    args,
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
    signal: AbortSignal.timeout(600_000),
    ...rest,
    env: { NO_COLOR: "1", ...rest.env },
  }).spawn();
  const [{ code, stdout, stderr }] = await Promise.all([
    child.output(),
    ReadableStream.from(input ? [input] : []).pipeTo(child.stdin).catch(() => {}),
  ]);
  return {
    code,
    stdout: new TextDecoder().decode(stdout),
    stderr: new TextDecoder().decode(stderr),
  };
}

export async function isInstalled(command: string): Promise<boolean> {
  return await run(command, ["--version"]).then(() => true, () => false);
}

/** Ports that no system gives out for port 0 or to a dial, so no test beside this one gets them. */
const [FIRST_PORT, PORTS] = [18_000, 14_000];
let portsTried = Math.floor(Math.random() * PORTS);

/** A port that is free on loopback, and that no earlier call gave. */
export function freePort(): number {
  for (let tries = 1;; tries++) {
    try {
      const port = FIRST_PORT + portsTried++ % PORTS;
      using listener = Deno.listen({ hostname: "127.0.0.1", port });
      return listener.addr.port;
    } catch (error) {
      if (tries === 100) throw error;
    }
  }
}

/** Runs the command line with the permissions that its help names. */
export function cli(args: string[], input?: Uint8Array) {
  return run(Deno.execPath(), [
    "run",
    "-q",
    "--allow-net",
    "--allow-read",
    pathOf("lib/cli/mod.ts"),
    ...args,
  ], { input });
}
