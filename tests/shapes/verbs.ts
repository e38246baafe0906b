import { defineVerb, text } from "../../mod.ts";
import { TIMEOUT_MS } from "../support/shapes.ts";

/** Its payload names the shape of the work. */
export const Shaped = defineVerb({
  id: 2000,
  name: "SHAPED",
  request: text,
  response: text,
  timeoutMs: TIMEOUT_MS,
});
