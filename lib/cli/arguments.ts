import { parseArgs } from "node:util";
import { messageOf, show } from "../base/text.ts";

/** The exit codes. */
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

/** What `--help` prints. */
export const HELP: string = `Talks to a node of @internode/messaging or of Apache Cassandra.

Usage: deno run --allow-net --allow-read jsr:@internode/messaging/cli <command> <host:port> [options]

Commands
  ping <peer>                    Round-trip times on each of the three connections
      --count <n>                Pings on each connection (3)
  call <peer> <verb-id> [json]   Sends a JSON payload and prints the reply
      --file <path>              Reads the payload from a file; "-" as the JSON reads standard input
      --one-way                  Does not wait for a reply
  inspect <peer>                 A Cassandra node's schema version and gossip state
      --cluster-name <name>      The cluster_name in cassandra.yaml ("Test Cluster")
      --partitioner <class>      Its partitioner (Murmur3Partitioner)
  load <peer> [verb-id] [json]   Rate and latency under load; PING if no verb is given
      --concurrency <n>          Requests in flight (64)
      --duration <seconds>       How long to run (5)
      --file <path>              As for call

Options
  --json                         Prints the result, or the error, as JSON
  --timeout <ms>                 For each request (5000)
  --framing <name>               crc, lz4 or unprotected (crc)
  --min-version <n>              The oldest messaging version to speak, from 10 (12)
  --hostname <ip>                Where to listen for replies (every interface; loopback for a loopback peer)
  --port <n>                     The port to listen on (any free one)
  --broadcast-address <address>  The address that the peer dials to reply, behind NAT or in a container
  --cert, --key, --ca <path>     PEM files for mutual TLS
  --no-verify-hostname           Accepts a certificate that does not name the peer
  -h, --help                     Prints this

Exit codes
  0 success   1 the request failed   2 wrong usage   3 cannot connect   4 no reply in time
`;

const COMMON = [
  "json",
  "timeout",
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
const SWITCHES = ["json", "one-way", "no-verify-hostname"];

/** Each command's own options, and how many arguments it takes after the peer. */
const COMMANDS = {
  ping: { options: ["count"], operands: 0 },
  call: { options: ["file", "one-way"], operands: 2 },
  inspect: { options: ["cluster-name", "partitioner"], operands: 0 },
  load: { options: ["concurrency", "duration", "file"], operands: 2 },
};

/** The name of a command. */
export type CommandName = keyof typeof COMMANDS;

/** An error in what the user typed. */
export function usageError(message: string): CliError {
  return new CliError(Exit.USAGE, message);
}

/** A parsed command line. */
export class Arguments {
  readonly command: CommandName;
  readonly peer: string;
  readonly operands: readonly string[];
  readonly #values: Record<string, unknown>;

  constructor(args: readonly string[]) {
    const names = [...COMMON, ...Object.values(COMMANDS).flatMap(({ options }) => options)];
    const options = Object.fromEntries(
      names.map((
        name,
      ) => [name, { type: SWITCHES.includes(name) ? "boolean" : "string" } as const]),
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

  /** A number from `min` to `max`, which must be whole unless `min` is not. */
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
