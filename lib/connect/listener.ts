import { clientEndpoint, isClient, isDialable, splitEndpoint } from "../base/endpoint.ts";
import { ProtocolError } from "../base/errors.ts";
import { messageOf } from "../base/text.ts";
import type { Parts } from "../node/parts.ts";
import { type Listener, OwnCertificateError, type Socket } from "../transport/transport.ts";
import type { Framing } from "../wire/frame.ts";
import { accept } from "../wire/handshake.ts";
import type { Agreement } from "../wire/handshake_messages.ts";
import { encodeHello, type Hello, readHello } from "../wire/hello.ts";
import { ReadBuffer, writeAll } from "../wire/read_buffer.ts";
import {
  authenticate,
  clusterMismatch,
  defaultFraming,
  type Handshake,
  ownHello,
  Refused,
  reportRefusal,
} from "./admission.ts";
import { PendingHandshakes } from "./pending_handshakes.ts";

/** The address that a dialler claims, and what it wants the socket for. */
export type Claim = Pick<Handshake, "peer" | "purpose">;

/** The component that takes over each accepted socket once its handshake is complete. */
export interface AcceptTarget {
  /** Returns the name of the limit that this connection would exceed, if there is one. */
  limitReached(claim: Claim): string | undefined;
  /** Serves the socket, and resolves when it has closed. */
  serve(accepted: Handshake): Promise<void>;
}

/**
 * Accepts sockets, and performs the acceptor's side of the handshake on each. Handshakes run
 * concurrently, so a slow client does not delay the others.
 */
export class InboundListener {
  /** Resolves when the accept loop has ended after `close`. The port is not free until then. */
  readonly stopped: Promise<void>;
  readonly #parts: Parts;
  readonly #listener: Listener;
  readonly #target: AcceptTarget;
  readonly #handshakes: PendingHandshakes;
  #connections = 0;
  #closed = false;

  constructor(parts: Parts, listener: Listener, target: AcceptTarget) {
    this.#parts = parts;
    this.#listener = listener;
    this.#target = target;
    this.#handshakes = new PendingHandshakes(parts);
    this.stopped = this.#acceptAll();
  }

  close(): void {
    this.#closed = true;
    this.#listener.close();
    this.#handshakes.close();
  }

  async #acceptAll(): Promise<void> {
    for (let failures = 0; !this.#closed;) {
      try {
        const socket = await this.#listener.accept();
        if (this.#closed) return socket.close();
        this.#serve(socket);
        failures = 0;
      } catch (error) {
        if (this.#closed) return;
        // The usual cause is a temporary lack of file descriptors, so back off and try again.
        this.#parts.events.emit("acceptError", { error: error as Error });
        await this.#parts.timers.sleep(Math.min(1000, 5 * 2 ** failures++));
      }
    }
  }

  async #serve(socket: Socket): Promise<void> {
    const { timers, settings: { timeouts } } = this.#parts;
    const handshake = this.#handshakes.add(this.#connections);
    let accepted: Handshake | undefined;
    try {
      const work = this.#shakeHands(socket, handshake);
      accepted = await timers.limit(work, timeouts.handshakeMs, "the handshake", handshake.signal);
      // Check the limits again, since other sockets may have been admitted during the handshake.
      if (accepted !== undefined) this.#checkLimits(accepted);
    } catch (error) {
      accepted = undefined;
      if (!this.#closed) reportRefusal(this.#parts, socket, error as Error);
    }
    this.#handshakes.end(handshake);
    if (accepted === undefined || this.#closed) return socket.close();
    this.#connections++;
    await this.#target.serve(accepted);
    this.#connections--;
  }

  /** Resolves to `undefined` if the socket should be closed without being reported as refused. */
  async #shakeHands(socket: Socket, handshake: AbortController): Promise<Handshake | undefined> {
    const { settings, clock, buffers, local, peers } = this.#parts;
    this.#checkLimits(undefined);
    try {
      await socket.open?.();
    } catch (error) {
      throw new Refused("tls", messageOf(error), error);
    }
    const input = new ReadBuffer(socket, buffers);
    // A load balancer's health check connects and closes without sending. That is not a refusal.
    const hasData = await input.fill(1).catch((error) => {
      if (error instanceof OwnCertificateError) throw new Refused("tls", error.message, error);
    });
    if (!hasData) return undefined;
    const admit = ({ from, purpose }: Agreement): Promise<void> =>
      this.#admit(socket, handshake, { peer: from, purpose });
    const channel = { input, output: socket };
    const agreement = await accept(
      channel,
      settings.versions,
      local.rules.defaultPort,
      admit,
      settings.duplex,
    );
    const acceptedAt = clock.now();
    // A dialler that closes before it sends its hello is not reported as refused. A dialler does
    // that when a parallel attempt at another address has succeeded first.
    if (agreement === undefined || agreement.duplex && !await input.fill(1)) return undefined;
    const rttMs = clock.now() - acceptedAt;
    const { purpose, version, peerMax, framing, from } = agreement;
    const hello = agreement.duplex ? await readHello(input) : undefined;
    const peer = hello === undefined
      ? from
      : hello.address ?? clientEndpoint(hello.incarnation, socket.certificate?.fingerprint256);
    const writeFraming = hello === undefined
      ? framing
      : await this.#answerHello(socket, handshake, { peer, purpose }, hello);
    if (!isClient(peer)) {
      peers.update(peer, (record) => {
        if (peerMax >= version && peerMax <= 0xff) record.version = peerMax;
        if (hello?.name !== undefined) record.name = certifiedName(socket, hello);
      });
    }
    const framings = { writeFraming, readFraming: hello?.framing ?? framing };
    return {
      socket,
      input,
      direction: "inbound",
      peer,
      purpose,
      version,
      hello,
      isSideLink: hello?.side ?? false,
      rttMs,
      ...framings,
    };
  }

  /**
   * Checks the dialler's hello (the message in which a node describes itself) and sends this
   * node's. Returns the frame format for this end's writes.
   */
  async #answerHello(
    socket: Socket,
    handshake: AbortController,
    claim: Claim,
    hello: Hello,
  ): Promise<Framing> {
    const { settings, local, scope } = this.#parts;
    const mismatch = clusterMismatch(this.#parts, hello);
    if (mismatch !== undefined) {
      // The dialler belongs to another cluster, and is refused. It is still sent a hello, because
      // it needs this node's cluster name to report why. That hello leaves out this node's address.
      await writeAll(socket, encodeHello(ownHello(this.#parts, "crc", undefined)));
      throw mismatch;
    }
    await this.#admit(socket, handshake, claim, hello);
    const framing = claim.purpose === "stream"
      ? "crc"
      : scope.run(settings.framing, claim.peer) ?? defaultFraming(socket);
    const own = ownHello(this.#parts, framing, local.aliasOn(socket) ?? local.address);
    const leaving = local.stopping && hello.incarnation !== local.incarnation;
    const sharesFeeds = claim.purpose === "stream";
    await writeAll(socket, encodeHello({ ...own, leaving, sharesFeeds }));
    return framing;
  }

  /** Rejects unless the claimed address is valid, `authenticate` agrees and the limits allow it. */
  async #admit(
    socket: Socket,
    handshake: AbortController,
    claim: Claim,
    hello?: Hello,
  ): Promise<void> {
    const { peer } = claim;
    if (!isDialable(peer)) {
      throw new ProtocolError(`the peer claims the address ${peer}, which cannot be a node's`);
    }
    await this.#handshakes.waitToAuthenticate(handshake);
    await authenticate(
      this.#parts,
      socket,
      "inbound",
      isClient(peer) ? socket.remoteAddress : peer,
      hello,
    );
    this.#checkLimits(claim);
  }

  #checkLimits(claim: Claim | undefined): void {
    const limit = this.#connections >= this.#parts.settings.limits.maxConnections
      ? "maxConnections"
      : claim && this.#target.limitReached(claim);
    if (limit !== undefined) throw new Refused("limit", `limits.${limit} has been reached`);
  }
}

/**
 * Returns the host name to verify the peer's certificate against when this node dials the peer.
 * Returns `undefined` if no name is needed, because there is no TLS or the certificate has the
 * peer's IP address.
 */
function certifiedName(
  { encrypted, certificate }: Socket,
  hello: Hello | undefined,
): string | undefined {
  if (!encrypted || hello?.address === undefined) return undefined;
  return certificate?.ipAddresses.includes(splitEndpoint(hello.address).hostname)
    ? undefined
    : hello.name;
}
