// The verbs that the tests' worker serves.

import { bytes, type Codec, json, pooledBytes, text } from "../../lib/codec/codecs.ts";
import { defineVerb } from "../../lib/message/verb.ts";

/** What the worker is to do. It creates the file `mark` when it begins, and `gate` lets it end. */
export interface Command {
  act: string;
  mark?: string;
  gate?: string;
}

export const Do = defineVerb({
  id: 2000,
  name: "DO",
  request: json<Command>(),
  response: json<unknown>(),
});
export const Tell = defineVerb({ id: 2001, name: "TELL", request: json<Command>() });
export const Reverse = defineVerb({ id: 2002, name: "REVERSE", request: bytes, response: bytes });

/** Its reply is the length of its payload, and what has become of the one before. */
export const Keep = defineVerb({
  id: 2005,
  name: "KEEP",
  request: pooledBytes,
  response: json<number[]>(),
});

const validate = (value: unknown) =>
  typeof value === "number" ? { value } : { issues: [{ message: "not a number" }] };
export const Double = defineVerb({
  id: 2003,
  name: "DOUBLE",
  request: json<number>({ "~standard": { validate } }),
  response: json<number>(),
});

/** Bytes that were written for one version cannot be read as another's. */
const stamped: Codec<string> = {
  encode(value, out) {
    out.writeByte(out.version);
    text.encode(value, out);
  },
  decode(input) {
    if (input.readByte() !== input.version) throw new Error("written for another version");
    return `${text.decode(input)} ${input.version}`;
  },
};
export const Stamp = defineVerb({ id: 2004, name: "STAMP", request: stamped, response: stamped });
