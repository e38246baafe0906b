import { brand } from "../base/brand.ts";
import type { DropReason } from "../node/counters.ts";

/**
 * Thrown when a message was passed to the interceptors or to a worker, but its handler never ran.
 * The message is then dropped for `reason`, and is not counted as a handler's failure.
 */
export class NotRun extends Error {
  static {
    brand(this, "NotRun");
  }

  readonly reason: DropReason;

  /** If `reason` is `SERIALIZATION`, `cause` is the error that the codec threw. */
  constructor(reason: DropReason, detail: string, cause?: unknown) {
    super(detail, { cause });
    this.reason = reason;
  }
}
