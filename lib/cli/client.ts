import { type Endpoint, splitEndpoint, toDialable } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { Verb } from "../message/verb_ids.ts";
import { MessagingService } from "../service/messaging_service.ts";
import type { TlsOptions } from "../transport/tls.ts";
import type { Framing } from "../wire/frame.ts";
import { type Arguments, CliError, Exit, usageError } from "./arguments.ts";
import { readText } from "./input.ts";

/** A short-lived node that talks to one peer, and works out why when the peer does not answer. */
export class Client {
  readonly service: MessagingService;
  readonly peer: Endpoint;
  /** For each request. The signal aborts as soon as the peer turns out to be unreachable. */
  readonly options: { readonly timeoutMs: number; readonly signal: AbortSignal };
  #connected = false;
  /** The address that the peer came from when it dialled back. */
  #heardFrom: Endpoint | undefined;
  #refusal: Error | undefined;

  private constructor(service: MessagingService, peer: Endpoint, timeoutMs: number) {
    const unreachable = new AbortController();
    this.service = service;
    this.peer = peer;
    this.options = { timeoutMs, signal: unreachable.signal };
    service.on("connectError", ({ error }) => {
      unreachable.abort(
        new CliError(Exit.UNREACHABLE, `${peer} is unreachable: ${messageOf(error)}`),
      );
    });
    service.on("connect", ({ direction, peer }) => {
      if (direction === "outbound") this.#connected = true;
      else this.#heardFrom = peer;
    });
    service.on("refused", ({ error }) => this.#refusal = error);
  }

  static async start(args: Arguments): Promise<Client> {
    const timeoutMs = args.number("timeout", 5000, 1, 3_600_000);
    try {
      const peer = toDialable(args.peer);
      const service = new MessagingService({
        hostname: args.text("hostname") ?? hostnameFacing(splitEndpoint(peer).hostname),
        port: args.number("port", 0, 0, 65535),
        broadcastAddress: args.text("broadcast-address"),
        framing: args.text("framing") as Framing | undefined,
        acceptVersions: { min: args.number("min-version", 12, 10, 13) },
        tls: await tlsOptions(args),
      });
      await service.listen();
      return new Client(service, peer, timeoutMs);
    } catch (error) {
      throw usageError(messageOf(error));
    }
  }

  /** The error to show for whatever a command threw. */
  async explain(error: unknown): Promise<CliError> {
    if (error instanceof CliError) return error;
    if (
      !(error instanceof RequestFailure) || error.reason !== RequestFailureReason.TIMEOUT ||
      error.remote
    ) {
      return new CliError(Exit.FAILED, messageOf(error));
    }
    const { peer, options: { timeoutMs } } = this;
    if (!this.#connected) {
      return new CliError(
        Exit.UNREACHABLE,
        `${peer} is unreachable: no connection in ${timeoutMs} ms`,
      );
    }
    // A slow handler and a peer that cannot dial back look the same, until an ECHO is tried.
    if (this.#heardFrom === undefined) {
      const options = { timeoutMs: Math.min(timeoutMs, 1000) };
      await this.service.request(Verb.ECHO_REQ, undefined, peer, options).catch(() => {});
    }
    if (this.#heardFrom !== undefined) {
      const alias = this.#heardFrom === peer
        ? ""
        : ` It calls itself ${this.#heardFrom}; try that address.`;
      return new CliError(Exit.NO_REPLY, `${peer} did not reply in ${timeoutMs} ms.${alias}`);
    }
    if (this.#refusal !== undefined) {
      return new CliError(
        Exit.NO_REPLY,
        `${peer} dialled back to reply, and was refused: ${messageOf(this.#refusal)}`,
      );
    }
    return new CliError(
      Exit.NO_REPLY,
      `${peer} took the request but has not dialled back in ${timeoutMs} ms. Replies come on a connection ` +
        `that the peer opens to this machine (port ${
          splitEndpoint(this.service.address).port
        }). If it cannot reach us, ` +
        "pass --broadcast-address with an address that it can, and --port for one that is open.",
    );
  }
}

function hostnameFacing(peer: string): string {
  if (peer === "::1") return peer;
  if (peer === "localhost" || /^127\.[\d.]+$/.test(peer)) return "127.0.0.1";
  return peer.includes(":") ? "::" : "0.0.0.0";
}

async function tlsOptions(args: Arguments): Promise<TlsOptions | undefined> {
  const names = ["cert", "key", "ca"];
  if (![...names, "no-verify-hostname"].some((name) => args.has(name))) return undefined;
  if (!names.every((name) => args.has(name))) {
    throw usageError("TLS needs all of --cert, --key and --ca");
  }
  const [cert, key, ca] = await Promise.all(names.map((name) => readText(args.text(name)!)));
  return { cert, key, ca, verifyHostname: !args.has("no-verify-hostname") };
}
