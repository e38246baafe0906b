import { generatorTracer } from "../base/caller_stack.ts";
import type { Endpoint } from "../base/endpoint.ts";
import { RequestFailure, RequestFailureReason } from "../base/errors.ts";
import { leavable } from "../streams/subscription.ts";
import type { Balancer } from "./balancer.ts";
import type { Member } from "./member.ts";

/** The items of the first peer that takes a subscription. `open` subscribes to one peer. */
export function groupFeed<Item>(
  balancer: Balancer,
  name: string,
  signal: AbortSignal | undefined,
  open: (peer: Endpoint) => AsyncIterableIterator<Item>,
): AsyncIterableIterator<Item> {
  let source: AsyncIterableIterator<Item> | undefined;
  let left = false;
  const trace = generatorTracer();
  const { promise: woken, resolve: wake } = Promise.withResolvers<Event | void>();
  async function* items(): AsyncGenerator<Item> {
    balancer.onCall();
    try {
      if (balancer.lookup && !balancer.lookup.error && !balancer.closed && !signal?.aborted) {
        balancer.waiting.add(wake);
        signal?.addEventListener("abort", wake);
        await woken;
        balancer.waiting.delete(wake);
        signal?.removeEventListener("abort", wake);
      }
      if (signal?.aborted) throw signal.reason;
      const tried = new Set<Member>();
      let member = balancer.closed ? undefined : balancer.pick(tried, "feeds", true);
      while (!left) {
        if (member === undefined) throw balancer.unsent(name);
        const [{ load }, began] = [member, balancer.parts.clock.now()];
        tried.add(member);
        load.feeds++;
        try {
          const first = await (source = open(member.peer)).next();
          member.onAnswer();
          if (first.done) return;
          yield first.value;
          return yield* source;
        } catch (error) {
          if (signal?.aborted || !isPeersRefusal(error)) throw error;
          const blame = balancer.blame(member, error, began);
          member = blame === "message" ? undefined : balancer.pick(tried, "feeds", true);
          if (member === undefined || !balancer.allow("retries", blame === "absence")) throw error;
        } finally {
          load.feeds--;
          source?.return?.();
        }
      }
    } catch (error) {
      balancer.counts.failures++;
      throw trace(error);
    }
  }
  return leavable(items(), () => (left = true, wake(), source?.return?.()));
}

/** Whether no handler has taken a feed, for some reason other than this node's own limit. */
function isPeersRefusal(error: unknown): error is RequestFailure {
  return error instanceof RequestFailure && !error.mayHaveRun &&
    (error.remote || error.reason !== RequestFailureReason.OVERLOADED);
}
