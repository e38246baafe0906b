import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf, show } from "../base/text.ts";
import { bytes } from "../codec/codecs.ts";
import { defineFeed, type FeedDefinition } from "../streams/feed.ts";
import type { StreamDescription } from "../streams/streams.ts";
import { type Arguments, CliError, Exit, usageError } from "./arguments.ts";
import type { Client } from "./client.ts";
import { identify, type Identity } from "./identify.ts";
import { safeJson } from "./output.ts";
import { chosenFormat, isFormat, readPayload } from "./payload.ts";
import { describeItem } from "./reply.ts";

/** Prints one line, and resolves to false if nobody reads the output any more. */
export type PrintLine = (line: string) => Promise<boolean>;

/**
 * The `subscribe` command: subscribes to a feed (a server-streaming call), and prints a line for
 * each item until the feed ends.
 */
export async function subscribe(client: Client, args: Arguments, print: PrintLine): Promise<void> {
  const feed = feedNamed(args.operands[0]);
  const chosen = chosenFormat(args);
  const known = await lookUp(client, feed.name);
  const format = chosen ?? (known?.formats === undefined ? "json" : known.formats?.request);
  if (!isFormat(format)) {
    throw usageError(
      `${
        show(feed.name)
      } has a custom codec; say what to send with --format, such as --format bytes`,
    );
  }
  const request = await readPayload(args, format);
  const itemFormat = known?.formats?.item ?? (format === "cbor" ? format : undefined);
  const { service, peer, options: { timeoutMs, headers } } = client;

  // A feed may go any length of time without an item, so `--timeout` applies only to opening it.
  const openTimeout = new AbortController();
  const cancel = service.clock.schedule(timeoutMs, () => {
    openTimeout.abort(
      new CliError(Exit.NO_REPLY, `${peer} did not open the feed in ${timeoutMs} ms`),
    );
  });
  const items = service.subscribe(feed, request, peer, { headers, signal: openTimeout.signal });
  try {
    await items.opened.finally(cancel);
    for await (const item of items) {
      const { json, text } = describeItem(item, itemFormat);
      if (!await print(args.has("json") ? safeJson(json, 0) : text)) return;
    }
  } catch (error) {
    const silent = error instanceof RequestFailure && !error.remote &&
      error.reason === RequestFailureReason.TIMEOUT;
    throw silent ? new CliError(Exit.NO_REPLY, messageOf(error)) : error;
  }
}

function feedNamed(name: string | undefined): FeedDefinition<Uint8Array, Uint8Array> {
  if (!name) throw usageError("subscribe needs the name of a feed");
  try {
    return defineFeed({ name, request: bytes, item: bytes });
  } catch (error) {
    throw usageError(messageOf(error));
  }
}

/**
 * Returns the peer's description of a feed, or `undefined` if the peer does not list its feeds.
 * Throws a usage error if the peer is known not to have the feed.
 */
async function lookUp(client: Client, name: string): Promise<StreamDescription | undefined> {
  const { peer } = client;
  const { description, schemaVersion } = await identify(client, name).catch((error): Identity => {
    // A node may refuse to describe itself, and still serve the feed.
    if (error instanceof RequestFailure && error.remote) return {};
    throw error;
  });
  if (schemaVersion !== undefined) throw usageError(`${peer} is Cassandra, which has no feeds`);
  const found = description?.streams?.find((row) => row.kind === "feed" && row.name === name);
  if (found !== undefined || description === undefined || description.omitted.streams) return found;
  throw usageError(`${peer} has no feed named ${show(name)}; "inspect" lists its feeds`);
}
