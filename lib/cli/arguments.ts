// Parses and validates the command line, and defines the help text and the exit codes.

import { parseArgs } from "node:util";
import { RUNTIME, type Runtime } from "../base/runtime.ts";
import { messageOf, show } from "../base/text.ts";

/** The process's exit codes. `HELP` says what each means. */
export enum Exit {
  OK = 0,
  FAILED = 1,
  USAGE = 2,
  UNREACHABLE = 3,
  NO_REPLY = 4,
}

/** An error that ends the program with a message and an exit code. */
export class CliError extends Error {
  readonly code: Exit;

  constructor(code: Exit, message: string) {
    super(message);
    this.code = code;
  }
}

/**
 * The port that the command tries first when it has to listen. Cassandra permanently keeps state
 * for each address and port that has dialled it, so a random port for each run would leak memory
 * there.
 */
export const PREFERRED_PORT = 17000;

/** The shell command that starts this program on each runtime, for the help text. */
const PROGRAM: Record<Runtime, string> = {
  deno: "deno run --allow-net --allow-read jsr:@internode/messaging/cli",
  node: "npx internode",
  bun: "bunx --bun internode",
};

/** What `--help` prints. */
export const HELP: string = `Talks to a node of @internode/messaging or of Apache Cassandra.

Usage: ${PROGRAM[RUNTIME]} <command> <host:port> [options]

Commands
  ping <peer>                    Round-trip times on each of the three connections
      --count <n>                Pings on each connection (3)
  call <peer> <verb> [payload]   Sends a payload to a verb, by its name or id, and prints the reply
      --file <path>              Reads the payload from a file; the payload "-" is standard input
      --format <name>            json, text, bytes (typed as hex) or cbor (typed as JSON)
                                 (by name, the verb's codec; by id, json)
      --one-way                  Does not wait for a reply
  subscribe <peer> <feed> [request]
                                 Prints a line for each item of a feed, until the feed ends
      --file <path>              As for call
      --format <name>            As for call
  inspect <peer>                 A node's cluster, version, verbs, stages and peers;
                                 for Cassandra, its schema version and gossip state
      --cluster-name <name>      The cluster_name in cassandra.yaml ("Test Cluster")
      --partitioner <class>      Its partitioner (Murmur3Partitioner)
  load <peer> [verb] [payload]   Rate and latency under load; PING if no verb is given
      --concurrency <n>          Requests in flight (64)
      --duration <seconds>       How long to run (5)
      --file <path>              As for call
      --format <name>            As for call

Options
  --json                         Prints the result, or the error, as JSON
  --timeout <ms>                 For each request, and for opening a feed (5000)
  --header <name=value>          A header for each request; may be repeated
  --framing <name>               crc, lz4 or unprotected (crc; unprotected under TLS)
  --min-version <n>              The oldest messaging version to speak, from 10 (12)
  --ca <path>                    Turns TLS on: a PEM file of the authorities to trust
  --cert, --key <path>           PEM files for mutual TLS
  --no-verify-hostname           Accepts a certificate that does not name the peer
  --version                      Prints this package's version
  -h, --help                     Prints this

For a peer that replies by dialling back, as Cassandra does
  --hostname <ip>                Where to listen (every interface; loopback for a loopback peer)
  --port <n>                     The port to listen on (${PREFERRED_PORT}, or else any free one)
  --broadcast-address <address>  The address that the peer dials, behind NAT or in a container

Exit codes
  0 success   1 the request failed   2 wrong usage   3 cannot connect   4 no reply in time
`;

/** The options that every command accepts. */
const COMMON = [
  "json",
  "timeout",
  "header",
  "framing",
  "min-version",
  "hostname",
  "port",
  "broadcast-address",
  "cert",
  "key",
  "ca",
  "no-verify-hostname",
];
/** The options that take no value. */
const SWITCHES = ["json", "one-way", "no-verify-hostname"];

/** Each command's own options, and how many arguments it takes after the peer. */
const COMMANDS = {
  ping: { options: ["count"], operands: 0 },
  call: { options: ["file", "format", "one-way"], operands: 2 },
  subscribe: { options: ["file", "format"], operands: 2 },
  inspect: { options: ["cluster-name", "partitioner"], operands: 0 },
  load: { options: ["concurrency", "duration", "file", "format"], operands: 2 },
};

/** The name of a command. */
export type CommandName = keyof typeof COMMANDS;

/** Creates the error for a mistake in the command line, which exits with `Exit.USAGE`. */
export function usageError(message: string): CliError {
  return new CliError(Exit.USAGE, message);
}

/** A parsed command line. The constructor throws a usage error for an unknown command or option. */
export class Arguments {
  readonly command: CommandName;
  readonly peer: string;
  /** The positional arguments that follow the peer. */
  readonly operands: readonly string[];
  readonly #values: Record<string, unknown>;

  constructor(args: readonly string[]) {
    const names = [...COMMON, ...Object.values(COMMANDS).flatMap(({ options }) => options)];
    const options = Object.fromEntries(
      names.map((name) => {
        const type = SWITCHES.includes(name) ? "boolean" : "string";
        return [name, { type, multiple: name === "header" } as const];
      }),
    );
    let parsed;
    try {
      parsed = parseArgs({ args: [...args], options, allowPositionals: true });
    } catch (error) {
      throw usageError(`${messageOf(error).split(/\. |\.\\u/)[0]}; see --help`);
    }
    const [command, peer, ...operands] = parsed.positionals;
    if (!Object.hasOwn(COMMANDS, command)) {
      const known = Object.keys(COMMANDS).join(", ");
      throw usageError(
        `${
          command === undefined ? "A command is needed" : `${show(command)} is not a command`
        }: ${known}`,
      );
    }
    const spec = COMMANDS[command as CommandName];
    if (peer === undefined) throw usageError(`${command} needs a peer, such as 127.0.0.1:7000`);
    if (operands.length > spec.operands) {
      throw usageError(
        `${command} does not take ${
          show(operands[spec.operands])
        }; quote a payload that has spaces`,
      );
    }
    const foreign = Object.keys(parsed.values).find((name) =>
      ![...COMMON, ...spec.options].includes(name)
    );
    if (foreign !== undefined) throw usageError(`${command} does not take --${foreign}`);
    this.command = command as CommandName;
    this.peer = peer;
    this.operands = operands;
    this.#values = parsed.values;
  }

  has(name: string): boolean {
    return this.#values[name] !== undefined;
  }

  text(name: string): string | undefined {
    return this.#values[name] as string | undefined;
  }

  /**
   * Returns the headers from all `--header` options, or `undefined` if there are none. Each option
   * is written as "name=value", or as "name: value" like curl's.
   */
  headers(): Record<string, string> | undefined {
    const entries = (this.#values.header as string[] | undefined)?.map((header) => {
      const [, name, value] = /^([^=:\s]+)(?:=|: *)(.*)$/s.exec(header) ?? [];
      if (name === undefined) throw usageError(`--header must be name=value, not ${show(header)}`);
      return [name, value];
    });
    if (entries === undefined) return undefined;
    const headers = Object.fromEntries(entries);
    if (Object.keys(headers).length < entries.length) throw usageError("--header has a name twice");
    return headers;
  }

  /**
   * Returns a numeric option, or `byDefault` if it was not given. The value must be from `min` to
   * `max`. If `min` is an integer, the value must be an integer too.
   */
  number(name: string, byDefault: number, min: number, max: number): number {
    const text = this.text(name);
    if (text === undefined) return byDefault;
    const value = text.trim() === "" ? NaN : Number(text);
    const whole = Number.isInteger(min);
    if (value >= min && value <= max && (!whole || Number.isInteger(value))) return value;
    throw usageError(
      `--${name} must be a ${whole ? "whole " : ""}number from ${min} to ${max}, not ${show(text)}`,
    );
  }
}
