import { brand } from "../base/brand.ts";
import type { DropReason } from "../node/counters.ts";

/** What a `HandOff` rejects with for a message whose handler never ran. */
export class NotRun extends Error {
  static {
    brand(this, "NotRun");
  }

  readonly reason: DropReason;

  /** With `SERIALIZATION`, the cause is what the codec threw. */
  constructor(reason: DropReason, detail: string, cause?: unknown) {
    super(detail, { cause });
    this.reason = reason;
  }
}
