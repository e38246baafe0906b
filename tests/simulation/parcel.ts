// The payload of every message and item, and the verbs that carry it.

import { Buffer } from "node:buffer";
import { type Codec, defineFeed, defineVerb, json } from "../../mod.ts";

/** How a message is meant to go wrong. */
export const MISHAPS = ["encode", "decode", "short", "handler", "silence", "decline"] as const;
export type Mishap = typeof MISHAPS[number];

export interface Parcel {
  serial: number;
  size: number;
  /** Set by the decoder if the bytes are not those that the serial number stands for. */
  damaged?: boolean;
}

/** What a subscriber asks for. With `fails`, the handler throws after its last item. */
export interface Series {
  count: number;
  size: number;
  gapMs: number;
  fails: boolean;
}

const FILLER = Uint8Array.from(
  { length: 400_000 },
  (_, i) => i & 4096 ? i % 7 : Math.imul(i, 0x9e3779b1) >>> 24,
);

export const fillerOf = ({ serial, size }: Parcel) =>
  FILLER.subarray(serial % 9973, serial % 9973 + size);

function codec(mishapOf: (serial: number) => Mishap | undefined): Codec<Parcel> {
  return {
    encode(parcel, out) {
      out.writeInt(parcel.serial);
      // Some payloads differ by version, as Cassandra's do.
      out.writeByte(parcel.serial % 5 === 0 && parcel.size < 70_000 ? out.version : 0);
      out.writeBytes(fillerOf(parcel));
      if (mishapOf(parcel.serial) === "encode") throw new Error("planned");
    },
    decode(input) {
      const serial = input.readInt();
      const wrongVersion = ![0, input.version].includes(input.readByte());
      if (mishapOf(serial) === "decode") throw new Error("planned");
      const size = input.remaining;
      const body = input.readBytes(mishapOf(serial) === "short" ? size - 1 : size);
      return {
        serial,
        size,
        damaged: wrongVersion || Buffer.compare(body, fillerOf({ serial, size })) !== 0,
      };
    },
  };
}

const sound = codec(() => undefined);

export const Parcels = defineFeed({ name: "PARCELS", request: json<Series>(), item: sound });

export function defineVerbs(mishapOf: (serial: number) => Mishap | undefined) {
  const request = codec(mishapOf);
  const both = { request, response: sound };
  return {
    plain: defineVerb({ id: 1000, name: "PLAIN", ...both }),
    urgent: defineVerb({ id: 1001, name: "URGENT", ...both, priority: "urgent" }),
    staged: defineVerb({ id: 1002, name: "STAGED", ...both, stage: "narrow", responseId: 1003 }),
    oneWay: defineVerb({ id: 1004, name: "ONE_WAY", request }),
    idempotent: defineVerb({ id: 1005, name: "IDEMPOTENT", ...both, idempotent: true }),
  };
}

export type VerbName = keyof ReturnType<typeof defineVerbs>;
