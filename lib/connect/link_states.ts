/**
 * How far a link's life has come. Only an open link is given messages.
 *
 * - `new`: accepted, and not yet used. Its dialler may have given the dial up.
 * - `checking`: this process was frozen for so long that the peer may have hung up.
 * - `overdue`: the dialler has written, and has heard nothing.
 * - `ending`, `ended`: this end's END waits to be written, or has been.
 * - `closing`: the peer's END has come, and this end's waits to be written.
 * - `broken`: a write has failed. What the peer had sent is still read.
 */
export type LinkState = keyof typeof STATES;

/** What can happen to a link. `hangUp` is the end of its input with no END. */
export type LinkEvent = keyof typeof LIVE | "heard" | "thaw" | "answer" | "overdue" | "endWritten";

const LIVE = {
  end: "ending",
  peerEnd: "closing",
  writeError: "broken",
  hangUp: "closed",
  close: "closed",
} as const;

const STATES = {
  new: { heard: "open", ...LIVE },
  open: { thaw: "checking", overdue: "overdue", ...LIVE },
  checking: { answer: "open", overdue: "overdue", ...LIVE },
  overdue: { heard: "open", ...LIVE },
  ending: { endWritten: "ended", peerEnd: "closing", writeError: "broken", close: "closed" },
  ended: { peerEnd: "closed", close: "closed" },
  closing: { endWritten: "closed", writeError: "closed", close: "closed" },
  broken: { peerEnd: "closed", close: "closed" },
  closed: {},
} as const;

/** Where each event leads. One that is not listed changes nothing. */
export const LINK_STATES: Record<LinkState, { readonly [E in LinkEvent]?: LinkState }> = STATES;
