import { invalid } from "../base/check.ts";
import { VERSION } from "../base/version.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Parts } from "../node/parts.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { Caller } from "./caller.ts";

/** The key under which a service keeps its {@link Internals}. Only copies of one version share it. */
export const INTERNALS: unique symbol = Symbol.for(`@internode/messaging ${VERSION} internals`);

/** What the library's other entry points may reach in a service. */
export interface Internals {
  readonly parts: Parts;
  readonly inbound: Inbound;
  readonly outbound: Outbound;
  readonly caller: Caller;
}

/** The inside of a service that a caller gave. */
export function internalsOf(service: unknown): Internals {
  return (service as { [INTERNALS]?: Internals } | undefined)?.[INTERNALS] ??
    invalid(
      "The service",
      `a MessagingService from a copy of version ${VERSION} of this package`,
      service,
    );
}
