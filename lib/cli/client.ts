// The temporary node through which every command talks to its peer.
//
// A node of this library replies on the connection that carried the request ("duplex"), so the
// client normally opens no port. Cassandra instead replies by dialling back to the sender. When the
// handshake reveals such a peer, the client starts to listen and retries.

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

/** The options that a command passes with each of its requests. */
interface CallOptions {
  readonly timeoutMs: number;
  readonly headers: Record<string, string> | undefined;
  /** Aborts as soon as the peer turns out to be unreachable. */
  readonly signal: AbortSignal;
}

/**
 * A short-lived node that talks to one peer, and diagnoses the cause if the peer does not reply.
 */
export class Client {
  /** The current service. `listen` replaces both it and `options`, so do not cache either. */
  service!: MessagingService;
  options!: CallOptions;
  /**
   * Whether the client has opened a port. Until it has, no message is sent to a peer that replies
   * by dialling back, because the reply could not arrive.
   */
  listening = false;
  readonly peer: Endpoint;
  /** The oldest messaging version that this client accepts, from `--min-version`. */
  readonly minVersion: number;
  readonly #settings: MessagingOptions;
  readonly #callSettings: Omit<CallOptions, "signal">;
  /** The value of `--port`, if it was given. */
  readonly #port: number | undefined;
  /** Whether a handshake has shown that the peer is running and needs this client to listen. */
  #peerIsUp = false;
  #connected = false;
  /** The address that the peer gave as its own when it dialled back, once it has done so. */
  #dialledBackFrom: Endpoint | undefined;
  /** Why this client last refused an inbound connection, if it has refused one. */
  #refusal: Error | undefined;

  private constructor(args: Arguments, peer: Endpoint, tls: TlsOptions | undefined) {
    this.peer = peer;
    this.minVersion = args.number("min-version", 12, 10, 13);
    this.#callSettings = {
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
    this.#createService(0);
  }

  /**
   * Creates a client. It starts to listen immediately only if the user gave `--port`, `--hostname`
   * or `--broadcast-address`.
   */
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

  /**
   * Runs `work`. If that fails because the peer can reply only by dialling back, this starts to
   * listen and runs `work` again. The retry is safe, because no message was sent the first time.
   */
  async attempt<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      const causes = [error, error instanceof RequestFailure && error.cause];
      if (!causes.some((cause) => cause instanceof MustListenError)) throw error;
      this.#peerIsUp = true;
      await this.listen();
      return await work();
    }
  }

  /** Starts to listen for the peer's connections, unless the client is listening already. */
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
      // A service's port is fixed at construction, so each port to try needs a new service.
      await this.service.shutdown({ graceful: false });
      this.#createService(port);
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

  /** Returns the ports to try to listen on, in order of preference. Port 0 means any free port. */
  #ports(): number[] {
    if (this.#port !== undefined) return [this.#port];
    const { hostname: theirs, port: theirPort } = splitEndpoint(this.peer);
    const ours = this.#settings.hostname!;
    // If the peer is down and this client bound the peer's own address and port, the client would
    // answer its own requests. So it uses the peer's port number only if the peer is known to be
    // up, or if the two have different IP addresses.
    const mayUseTheirPort = this.#peerIsUp ||
      isIp(ours) && isIp(theirs) && !isWildcard(ours) && ours !== theirs;
    // Before version 12 the handshake carries no port, so the peer dials back to the port number on
    // which it listens itself.
    const ports = isLegacy(this.minVersion) ? [theirPort, PREFERRED_PORT] : [PREFERRED_PORT];
    return [...ports.filter((port) => mayUseTheirPort || port !== theirPort), 0];
  }

  #createService(port: number): void {
    const unreachable = new AbortController();
    const service = this.service = new MessagingService({ ...this.#settings, port });
    this.options = { ...this.#callSettings, signal: unreachable.signal };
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
      else this.#dialledBackFrom = peer;
    });
    service.on("refused", ({ error }) => this.#refusal = error);
  }

  /**
   * Converts an error from a command into a message and an exit code. For a timeout, it works out
   * the likely cause and suggests the options that would fix it.
   */
  async toCliError(error: unknown): Promise<CliError> {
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
    // A slow handler and a peer that cannot dial back both cause a timeout. An ECHO, which a peer
    // answers at once, tells the two cases apart.
    const options = { timeoutMs: Math.min(timeoutMs, 1000), headers: this.options.headers };
    const canReply = !this.listening || this.#dialledBackFrom !== undefined ||
      await this.service.request(Verb.ECHO_REQ, undefined, peer, options).then(
        () => true,
        () => false,
      );
    if (canReply || this.#dialledBackFrom !== undefined) {
      const alias = (this.#dialledBackFrom ?? peer) === peer
        ? ""
        : ` It calls itself ${this.#dialledBackFrom}; try that address.`;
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

/** Returns the address to listen on: loopback for a loopback peer, and otherwise all interfaces. */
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
