import type { Clock } from "../base/clock.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure } from "../base/errors.ts";
import type { Balancer } from "./balancer.ts";
import type { Member } from "./member.ts";

/** The items of the first peer that takes a subscription. `open` subscribes to one peer. */
export function groupFeed<Item>(
  clock: Clock,
  balancer: Balancer,
  name: string,
  signal: AbortSignal | undefined,
  open: (peer: Endpoint) => AsyncIterableIterator<Item>,
): AsyncIterableIterator<Item> {
  let source: AsyncIterableIterator<Item> | undefined;
  let left = false;
  const { promise: woken, resolve: wake } = Promise.withResolvers<void>();
  const onWake = (): void => wake();
  const counted = (error: unknown): unknown => (balancer.counts.failures++, error);

  const items = (async function* (): AsyncGenerator<Item> {
    balancer.onCall();
    if (balancer.lookup && !balancer.lookup.error && !balancer.closed && !signal?.aborted) {
      balancer.waiting.add(onWake);
      signal?.addEventListener("abort", onWake);
      await woken;
      balancer.waiting.delete(onWake);
      signal?.removeEventListener("abort", onWake);
    }
    if (signal?.aborted) throw counted(signal.reason);
    const tried = new Set<Member>();
    let member = balancer.closed ? undefined : balancer.pick(tried, "feeds", true);
    while (!left) {
      if (member === undefined) throw counted(balancer.unsent(name));
      const [{ load }, began] = [member, clock.now()];
      tried.add(member);
      load.feeds++;
      try {
        return yield* source = open(member.peer);
      } catch (error) {
        if (!(error instanceof RequestFailure) || error.mayHaveRun || signal?.aborted) {
          throw counted(error);
        }
        const blame = balancer.blame(member, error, began);
        member = blame === "message" ? undefined : balancer.pick(tried, "feeds", true);
        if (member === undefined || !balancer.allow("retries", blame === "absence")) {
          throw counted(error);
        }
      } finally {
        load.feeds--;
      }
    }
  })();
  // A generator's own `return` would wait for a `next` that is pending, on an idle feed for ever.
  const finish = items.return.bind(items);
  items.return = (value): Promise<IteratorResult<Item>> => {
    left = true;
    wake();
    source?.return?.();
    return finish(value);
  };
  return items;
}
