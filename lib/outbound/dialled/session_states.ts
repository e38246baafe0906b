/**
 * The state of a session, which is what this node shares with one running process of a peer. A
 * session owns the peer's send queues only while it is `open` or `flushing`.
 *
 * - `open`: new messages for the peer are given to this session.
 * - `flushing`: `closeOutbound` has been called. The session takes no new messages, but still sends
 *   the queued ones.
 * - `settling`: the queues have moved to a successor or have been discarded. The session waits for
 *   the replies to the requests that it has sent.
 * - `left`: like `settling`, but the process has announced that it is shutting down. The session
 *   also waits for the process to close the links, since the process may still need them.
 * - `closed`: the session has ended its links and dials no more.
 */
export type SessionState = "open" | "flushing" | "settling" | "left" | "closed";

/**
 * An event that may change a session's state.
 *
 * - `flush`: the application has called `closeOutbound`.
 * - `releaseQueues`: the session has given up its queues.
 * - `goodbye`: the process has announced its shutdown. The session releases its queues first.
 * - `close`: nothing is left to wait for, or this node is shutting down. The session releases its
 *   queues first.
 */
export type SessionEvent = "flush" | "releaseQueues" | "goodbye" | "close";

/** For each state, the state that each event leads to. An event that is not listed is ignored. */
export const SESSION_STATES: Record<
  SessionState,
  { readonly [E in SessionEvent]?: SessionState }
> = {
  open: { flush: "flushing", releaseQueues: "settling", close: "closed" },
  flushing: { releaseQueues: "settling", close: "closed" },
  settling: { goodbye: "left", close: "closed" },
  left: { close: "closed" },
  closed: {},
};

/** Whether a session in this state owns send queues. */
export function ownsQueues(state: SessionState): boolean {
  return state === "open" || state === "flushing";
}
