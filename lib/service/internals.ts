import { invalid } from "../base/check.ts";
import { VERSION } from "../base/version.ts";
import type { Inbound } from "../inbound/inbound.ts";
import type { Parts } from "../node/parts.ts";
import type { Outbound } from "../outbound/outbound.ts";
import type { Caller } from "./caller.ts";

/**
 * The property under which a service stores its {@link Internals}. The symbol includes the version,
 * so another copy of this package can reach the internals only if it has the same version.
 */
export const INTERNALS: unique symbol = Symbol.for(`@internode/messaging ${VERSION} internals`);

/**
 * The private components of a service that the package's other entry points, such as groups and
 * workers, need.
 */
export interface Internals {
  readonly parts: Parts;
  readonly inbound: Inbound;
  readonly outbound: Outbound;
  readonly caller: Caller;
}

/**
 * Returns the internals of a service that the application passed in. Throws if the value is not a
 * service of this version.
 */
export function internalsOf(service: unknown): Internals {
  return (service as { [INTERNALS]?: Internals } | undefined)?.[INTERNALS] ??
    invalid(
      "The service",
      `a MessagingService from a copy of version ${VERSION} of this package`,
      service,
    );
}
