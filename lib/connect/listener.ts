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

/** Who has dialled, and for what. */
export type Claim = Pick<Handshake, "peer" | "purpose">;

/** Who takes over admitted sockets. */
export interface AcceptTarget {
  /** Names the limit that leaves no room for this connection, if there is one. */
  limitReached(claim: Claim): string | undefined;
  /** Resolves when the connection has ended. */
  serve(accepted: Handshake): Promise<void>;
}

/** Accepts sockets and shakes hands with each, side by side, so that no client holds up another. */
export class InboundListener {
  /** Resolves when the last accept has ended. The port is not free before that. */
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
        // Usually the process is out of descriptors, which passes.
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
      // Others may have taken the last place while the Accept was being written.
      if (accepted !== undefined) this.#checkRoom(accepted);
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

  async #shakeHands(socket: Socket, handshake: AbortController): Promise<Handshake | undefined> {
    const { settings, clock, buffers, local, peers } = this.#parts;
    this.#checkRoom(undefined);
    try {
      await socket.open?.();
    } catch (error) {
      throw new Refused("tls", messageOf(error), error);
    }
    const input = new ReadBuffer(socket, buffers);
    // A load balancer's check connects and leaves without a word.
    const spoke = await input.fill(1).catch((error) => {
      if (error instanceof OwnCertificateError) throw new Refused("tls", error.message, error);
    });
    if (!spoke) return undefined;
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
    // So does a dial that has lost the race to another address.
    if (agreement === undefined || agreement.duplex && !await input.fill(1)) return undefined;
    const rttMs = clock.now() - acceptedAt;
    const { purpose, version, peerMax, framing, from } = agreement;
    const hello = agreement.duplex ? await readHello(input) : undefined;
    const peer = hello === undefined
      ? from
      : hello.address ?? clientEndpoint(hello.incarnation, socket.certificate?.fingerprint256);
    const writeFraming = hello === undefined
      ? framing
      : await this.#greet(socket, handshake, { peer, purpose }, hello);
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
      side: hello?.side ?? false,
      rttMs,
      ...framings,
    };
  }

  /** Answers a hello, and returns the framing of this direction. */
  async #greet(
    socket: Socket,
    handshake: AbortController,
    claim: Claim,
    hello: Hello,
  ): Promise<Framing> {
    const { settings, local, scope } = this.#parts;
    const mismatch = clusterMismatch(this.#parts, hello);
    if (mismatch !== undefined) {
      // The peer learns why, and nothing else.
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
    await this.#handshakes.turnToAuthenticate(handshake);
    await authenticate(
      this.#parts,
      socket,
      "inbound",
      isClient(peer) ? socket.remoteAddress : peer,
      hello,
    );
    this.#checkRoom(claim);
  }

  #checkRoom(claim: Claim | undefined): void {
    const limit = this.#connections >= this.#parts.settings.limits.maxConnections
      ? "maxConnections"
      : claim && this.#target.limitReached(claim);
    if (limit !== undefined) throw new Refused("limit", `limits.${limit} has been reached`);
  }
}

/** The name to check a peer's certificate against when it is called back, if its address will not do. */
function certifiedName(
  { encrypted, certificate }: Socket,
  hello: Hello | undefined,
): string | undefined {
  if (!encrypted || hello?.address === undefined) return undefined;
  return certificate?.ipAddresses.includes(splitEndpoint(hello.address).hostname)
    ? undefined
    : hello.name;
}
