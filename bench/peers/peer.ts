/** Sends a payload and resolves to its echo. */
export type Call = (payload: Uint8Array, urgent?: boolean) => Promise<Uint8Array>;

/** One way of doing request and reply. Each half runs in a process of its own. */
export interface Peer {
  /** Starts an echo server on loopback, and returns what `connect` needs to reach it. */
  serve(variant: string): Promise<string>;
  connect(server: string, variant: string): Promise<Call>;
}

/** Matches replies to requests by their order, for transports that have no ids. */
export class InOrder {
  readonly #waiting: { payload: Uint8Array; resolve: (reply: Uint8Array) => void }[] = [];
  #offset = 0;

  expect(payload: Uint8Array): Promise<Uint8Array> {
    return new Promise((resolve) => this.#waiting.push({ payload, resolve }));
  }

  onMessage(reply: Uint8Array): void {
    this.#waiting.shift()!.resolve(reply);
  }

  /** For a stream of bytes: checks both ends of each piece in place, rather than collecting it. */
  onBytes(bytes: Uint8Array, length: number = bytes.length): void {
    for (let at = 0; at < length;) {
      const { payload } = this.#waiting[0];
      const count = Math.min(length - at, payload.length - this.#offset);
      if (
        bytes[at] !== payload[this.#offset] ||
        bytes[at + count - 1] !== payload[this.#offset + count - 1]
      ) {
        throw new Error("The echo differs from the request");
      }
      at += count;
      this.#offset = (this.#offset + count) % payload.length;
      if (this.#offset === 0) this.onMessage(payload);
    }
  }
}
