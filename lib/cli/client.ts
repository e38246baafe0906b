import { type Endpoint, isIp, isWildcard, splitEndpoint, toDialable } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import { IncompatibleVersionError, isLegacy } from "../codec/versions.ts";
import { MustListenError } from "../connect/dial.ts";
import { Verb } from "../message/verb_ids.ts";
import type { MessagingOptions } from "../node/options.ts";
import { MessagingService } from "../service/messaging_service.ts";
import type { TlsOptions } from "../transport/tls/tls.ts";
import type { Framing } from "../wire/frame.ts";
import { type Arguments, CliError, Exit, PREFERRED_PORT, usageError } from "./arguments.ts";
import { readText } from "./input.ts";

/** What each request of a command is given. */
interface CallOptions {
  readonly timeoutMs: number;
  readonly headers: Record<string, string> | undefined;
  /** Aborts as soon as the peer turns out to be unreachable. */
  readonly signal: AbortSignal;
}

/** A short-lived node that talks to one peer, and works out why when the peer does not answer. */
export class Client {
  /** `listen` replaces it, and `options` with it. */
  service!: MessagingService;
  options!: CallOptions;
  /** Until it is set, nothing can leave for a peer without duplex connections. */
  listening = false;
  readonly peer: Endpoint;
  /** The oldest messaging version that it speaks. */
  readonly minVersion: number;
  readonly #settings: MessagingOptions;
  readonly #given: Omit<CallOptions, "signal">;
  /** What `--port` gave. */
  readonly #port: number | undefined;
  /** Whether the peer has answered a handshake, though it was of no use. */
  #found = false;
  #connected = false;
  /** The address that the peer came from when it dialled back. */
  #heardFrom: Endpoint | undefined;
  #refusal: Error | undefined;

  private constructor(args: Arguments, peer: Endpoint, tls: TlsOptions | undefined) {
    this.peer = peer;
    this.minVersion = args.number("min-version", 12, 10, 13);
    this.#given = {
      timeoutMs: args.number("timeout", 5000, 1, 3_600_000),
      headers: args.headers(),
    };
    this.#port = args.has("port") ? args.number("port", 0, 0, 65535) : undefined;
    this.#settings = {
      hostname: args.text("hostname") ?? hostnameFacing(splitEndpoint(peer).hostname),
      broadcastAddress: args.text("broadcast-address"),
      framing: args.text("framing") as Framing | undefined,
      acceptVersions: { min: this.minVersion },
      inspect: false,
      tls,
    };
    this.#open(0);
  }

  /** It listens at once only if the user has said how. */
  static async start(args: Arguments): Promise<Client> {
    try {
      const client = new Client(args, toDialable(args.peer), await tlsOptions(args));
      if (["port", "hostname", "broadcast-address"].some((name) => args.has(name))) {
        await client.listen();
      }
      return client;
    } catch (error) {
      throw usageError(messageOf(error));
    }
  }

  /** Runs `work`. If the peer turns out to dial back, nothing has left: it listens, and runs it again. */
  async attempt<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      const causes = [error, error instanceof RequestFailure && error.cause];
      if (!causes.some((cause) => cause instanceof MustListenError)) throw error;
      this.#found = true;
      await this.listen();
      return await work();
    }
  }

  /** Opens a port, unless one is open. */
  async listen(): Promise<void> {
    if (this.listening) return;
    const { tls } = this.#settings;
    if (tls !== undefined && tls.cert === undefined) {
      throw usageError(
        `Listening for ${this.peer} to dial back needs --cert and --key beside --ca`,
      );
    }
    let failure: unknown;
    for (const port of this.#ports()) {
      // A service's port is fixed when it is made.
      await this.service.shutdown({ graceful: false });
      this.#open(port);
      try {
        await this.service.listen();
        this.listening = true;
        return;
      } catch (error) {
        failure = error;
      }
    }
    throw usageError(messageOf(failure));
  }

  /** The ports to try, best first. */
  #ports(): number[] {
    if (this.#port !== undefined) return [this.#port];
    const { hostname: theirs, port: theirPort } = splitEndpoint(this.peer);
    const ours = this.#settings.hostname!;
    // Taking the address of a peer that is down, this client would answer itself.
    const apart = this.#found || isIp(ours) && isIp(theirs) && !isWildcard(ours) && ours !== theirs;
    // A legacy handshake has no port, so the peer dials back on the one that it has itself.
    const ports = isLegacy(this.minVersion) ? [theirPort, PREFERRED_PORT] : [PREFERRED_PORT];
    return [...ports.filter((port) => apart || port !== theirPort), 0];
  }

  #open(port: number): void {
    const unreachable = new AbortController();
    const service = this.service = new MessagingService({ ...this.#settings, port });
    this.options = { ...this.#given, signal: unreachable.signal };
    service.on("connectError", ({ error }) => {
      const older = error instanceof IncompatibleVersionError && this.minVersion > 10;
      const hint = older ? "; for Cassandra 3, pass --min-version 10" : "";
      const message = `${this.peer} is unreachable: ${messageOf(error)}${hint}`;
      unreachable.abort(
        error instanceof MustListenError ? error : new CliError(Exit.UNREACHABLE, message),
      );
    });
    service.on("connect", ({ direction, peer }) => {
      if (direction === "outbound") this.#connected = true;
      else this.#heardFrom = peer;
    });
    service.on("refused", ({ error }) => this.#refusal = error);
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
    const options = { timeoutMs: Math.min(timeoutMs, 1000), headers: this.options.headers };
    const canReply = !this.listening || this.#heardFrom !== undefined ||
      await this.service.request(Verb.ECHO_REQ, undefined, peer, options).then(
        () => true,
        () => false,
      );
    if (canReply || this.#heardFrom !== undefined) {
      const alias = (this.#heardFrom ?? peer) === peer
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
    const { port } = splitEndpoint(peer);
    if (
      isLegacy(this.service.versions.get(peer) ?? Infinity) &&
      splitEndpoint(this.service.address).port !== port
    ) {
      return new CliError(
        Exit.NO_REPLY,
        `${peer} is older than messaging version 12, so it dials back on its own port, ${port}. ` +
          `Pass --port ${port}, and --hostname with an address where that port is free.`,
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
  if (!args.has("ca") || args.has("cert") !== args.has("key")) {
    throw usageError("TLS needs --ca alone, or all of --cert, --key and --ca");
  }
  const [cert, key, ca] = await Promise.all(
    names.map((name) => args.has(name) ? readText(args.text(name)!) : undefined),
  );
  return { cert, key, ca: ca!, verifyHostname: !args.has("no-verify-hostname") };
}
