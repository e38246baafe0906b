// The top level of the `internode` command. `main` takes one command line, runs the subcommand that
// it names, and prints the result. `mod.ts` introduces the folder.

import { RequestFailure } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { VERSION } from "../base/version.ts";
import { Arguments, CliError, type CommandName, Exit, HELP } from "./arguments.ts";
import { call } from "./call.ts";
import { Client } from "./client.ts";
import { inspect } from "./inspect.ts";
import { load } from "./load.ts";
import { type CommandOutput, safeJson } from "./output.ts";
import { ping } from "./ping.ts";
import { printLine } from "./process.ts";
import { type PrintLine, subscribe } from "./subscribe.ts";

/** A command either prints lines through `print` while it runs, or returns one result to print. */
type CliCommand = (
  client: Client,
  args: Arguments,
  print: PrintLine,
) => Promise<CommandOutput | void>;

const COMMANDS: Record<CommandName, CliCommand> = { ping, call, subscribe, inspect, load };

/** Runs the command that `argv` describes, and returns the exit code. It prints to `out`. */
export async function main(
  argv: readonly string[],
  out: Pick<Console, "log" | "error"> = console,
): Promise<Exit> {
  const flags = argv.includes("--") ? argv.slice(0, argv.indexOf("--")) : argv;
  if (argv.length === 0 || argv[0] === "help" || flags.includes("--help") || flags.includes("-h")) {
    out.log(HELP.trimEnd());
    return argv.length === 0 ? Exit.USAGE : Exit.OK;
  }
  if (flags.includes("--version")) {
    out.log(VERSION);
    return Exit.OK;
  }
  const json = flags.includes("--json");
  // For real standard output, `printLine` replaces `console.log`, which has no backpressure and
  // does not report that the reader of a pipe has exited.
  const print: PrintLine = out === console
    ? printLine
    : (line) => Promise.resolve(out.log("%s", line)).then(() => true);
  let client: Client | undefined;
  /** The JSON indent. It is 0 for `subscribe`, which prints one value per line, errors included. */
  let indent = 2;
  try {
    const args = new Arguments(argv);
    if (args.command === "subscribe") indent = 0;
    client = await Client.start(args);
    const report = await COMMANDS[args.command](client, args, print);
    if (!report) return Exit.OK;
    out.log(json ? safeJson(report.json) : report.text);
    return report.failed ? Exit.FAILED : Exit.OK;
  } catch (thrown) {
    const error = await client?.toCliError(thrown) ?? thrown;
    const exitCode = error instanceof CliError ? error.code : Exit.FAILED;
    const { code, details } = thrown instanceof RequestFailure ? thrown : {};
    const given = (code ?? details) === undefined ? "" : `\n${safeJson({ code, details })}`;
    if (json) out.log(safeJson({ error: messageOf(error), code, details, exitCode }, indent));
    else out.error("%s", `error: ${messageOf(error)}${given}`);
    return exitCode;
  } finally {
    await client?.service.shutdown({ graceful: false });
  }
}
