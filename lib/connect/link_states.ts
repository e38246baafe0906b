/**
 * The state of a link, which is a socket that has completed its handshake. Queues give messages
 * only to an `open` link. END is the control message that says that its sender will write nothing
 * more.
 *
 * - `new`: accepted, and nothing has arrived since the handshake. The dialler may have abandoned
 *   the socket.
 * - `open`: in normal use.
 * - `checking`: this process was suspended for so long that the peer may have closed the socket.
 *   Messages wait until the peer has answered.
 * - `overdue`: the dialler has written, and nothing has come back in the expected time. On the
 *   acceptor, the dialler has reported that it no longer uses the link.
 * - `ending`: this end's END is waiting to be written.
 * - `ended`: this end's END has been written, and the peer's END is awaited.
 * - `closing`: the peer's END has arrived, and this end's END is waiting to be written.
 * - `broken`: a write has failed. Whatever the peer had already sent is still read.
 * - `closed`: the socket is closed.
 */
export type LinkState = keyof typeof STATES;

/**
 * An event that may change a link's state.
 *
 * - `heard`: bytes have arrived.
 * - `missedBeat`: the dialler finds that it was suspended past the time for its heartbeat.
 * - `answer`: the peer has answered the check that follows `missedBeat`.
 * - `overdue`: the link is suspected to be dead.
 * - `end`: this end wants to close gracefully.
 * - `endWritten`, `peerEnd`: this end's END has been written, or the peer's END has arrived.
 * - `writeError`: a write has failed.
 * - `hangUp`: the dialler has closed its socket without an END.
 * - `close`: the socket is to be closed at once.
 */
export type LinkEvent =
  | keyof typeof LIVE
  | "heard"
  | "missedBeat"
  | "answer"
  | "overdue"
  | "endWritten";

/** The transitions of every state in which the link has not begun to close. */
const LIVE = {
  end: "ending",
  peerEnd: "closing",
  writeError: "broken",
  hangUp: "closed",
  close: "closed",
} as const;

const STATES = {
  new: { heard: "open", ...LIVE },
  open: { missedBeat: "checking", overdue: "overdue", ...LIVE },
  checking: { answer: "open", overdue: "overdue", ...LIVE },
  overdue: { heard: "open", ...LIVE },
  ending: { endWritten: "ended", peerEnd: "closing", writeError: "broken", close: "closed" },
  ended: { peerEnd: "closed", close: "closed" },
  closing: { endWritten: "closed", writeError: "closed", close: "closed" },
  broken: { peerEnd: "closed", close: "closed" },
  closed: {},
} as const;

/** For each state, the state that each event leads to. An event that is not listed is ignored. */
export const LINK_STATES: Record<LinkState, { readonly [E in LinkEvent]?: LinkState }> = STATES;
