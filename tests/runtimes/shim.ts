// The parts of Deno's API that the tests on real sockets use, for Node and Bun. Add to it as needed.

import { Buffer } from "node:buffer";
import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import type { AddressInfo } from "node:net";
import { constants, tmpdir } from "node:os";
import process from "node:process";
import { Readable, Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

const toHex = Symbol("toHex");
Object.defineProperty(Uint8Array.prototype, toHex, {
  value(this: Uint8Array) {
    return Buffer.from(this).toString("hex");
  },
});

/** What Node 22 lacks. */
export const shimmed = {
  toHex,
  "Uint8Array.fromHex": (hex: string) => new Uint8Array(Buffer.from(hex, "hex")),
  "Promise.try": (work: (...args: unknown[]) => unknown, ...args: unknown[]) =>
    new Promise((resolve) => resolve(work(...args))),
};

/** The arguments that do on this runtime what `args` do on Deno. */
function translate([command, ...args]: string[]): string[] {
  const launch = fileURLToPath(new URL("./launch.js", import.meta.url));
  if (command === "eval") return [launch, ...args];
  if (command !== "run") throw new Error(`"deno ${command}" runs only on Deno`);
  const rest = args.slice(args.findIndex((arg) => !/^-./.test(arg)));
  return rest[0] === "-" ? [launch] : rest;
}

class Process {
  readonly #child: ChildProcess;
  readonly status: Promise<{ code: number; success: boolean }>;

  constructor(command: string, options: globalThis.Deno.CommandOptions) {
    const { args = [], cwd, env, signal, stdin, stdout, stderr } = options;
    this.#child = spawn(command, command === process.execPath ? translate(args) : args, {
      cwd,
      env: { ...process.env, ...env },
      stdio: [stdin, stdout, stderr].map((kind) =>
        kind === "piped" ? "pipe" : kind === "null" ? "ignore" : "inherit"
      ),
    });
    signal?.addEventListener("abort", () => this.kill());
    this.status = once(this.#child, "exit").then(([code, signal]) => ({
      code: code ?? 128 + constants.signals[signal as "SIGTERM"],
      success: code === 0,
    }));
  }

  get pid() {
    return this.#child.pid;
  }

  get stdin() {
    return Writable.toWeb(this.#child.stdin!);
  }

  get stdout() {
    return Readable.toWeb(this.#child.stdout!);
  }

  kill(signal: NodeJS.Signals = "SIGTERM") {
    this.#child.kill(signal);
  }

  async output() {
    const streams = [this.#child.stdout!, this.#child.stderr!].map((stream) => buffer(stream));
    const [status, stdout, stderr] = await Promise.all([this.status, ...streams]);
    return { ...status, stdout, stderr };
  }
}

/** Node and Bun cannot bind synchronously, so a child process finds a free port, and releases it. */
function listen({ hostname, port }: { hostname: string; port: number }) {
  const source = `const server = require("node:net").createServer();
    server.listen(${port}, "${hostname}", () => {
      process.stdout.write(String(server.address().port));
      server.close();
    });`;
  const found = execFileSync(process.execPath, ["-e", source], { encoding: "utf8", stdio: "pipe" });
  return { addr: { hostname, port: Number(found) }, close() {}, [Symbol.dispose]() {} };
}

function serve(
  options: { hostname: string; port: number },
  handler: (request: Request) => Response | Promise<Response>,
) {
  const { addr } = listen(options);
  const server = http.createServer(async ({ url, method }, reply) => {
    const { port } = server.address() as AddressInfo;
    const response = await handler(
      new Request(`http://${addr.hostname}:${port}${url}`, { method }),
    );
    reply.writeHead(response.status, [...response.headers].flat()).end(await response.text());
  }).listen(addr.port, addr.hostname);
  return { addr, [Symbol.asyncDispose]: () => (server.close().closeAllConnections()) };
}

export const Deno = {
  test({ name, fn, timeout, ignore, permissions }: globalThis.Deno.TestDefinition) {
    // Tests with no permissions are skipped: they run in memory, and do not depend on the runtime.
    if (permissions !== "none") test(name, { timeout, skip: ignore }, () => fn(undefined as never));
  },
  Command: class {
    readonly spawn: () => Process;

    constructor(command: string, options: globalThis.Deno.CommandOptions) {
      this.spawn = () => new Process(command, options);
    }
  },
  listen,
  serve,
  args: process.argv.slice(2),
  execPath: () => process.execPath,
  exit: (code?: number) => process.exit(code),
  env: { get: (name: string) => process.env[name], has: (name: string) => name in process.env },
  async makeTempFile() {
    const path = `${tmpdir()}/${crypto.randomUUID()}`;
    await fs.promises.writeFile(path, "", { flag: "wx", mode: 0o600 });
    return path;
  },
  makeTempDir: () => fs.promises.mkdtemp(`${tmpdir()}/`),
  readTextFile: (path: string) => fs.promises.readFile(path, "utf8"),
  readTextFileSync: (path: string) => fs.readFileSync(path, "utf8"),
  writeFile: fs.promises.writeFile,
  writeTextFile: fs.promises.writeFile,
  remove: fs.promises.rm,
};
