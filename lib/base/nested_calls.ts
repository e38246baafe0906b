// `RequestFailure.forwarded` may say that nothing has run only if that holds for every call that the
// handler has made. So the calls that have one `parent` are tallied, on that context's signal.

/** The key of the tally, on a handler's signal and on the failures of its calls. All copies of the package share it. */
const TALLY = Symbol.for("@internode/messaging nested calls");

/** What has become of the calls that one handler has made. */
interface Tally {
  /** How many have not settled. They may yet run. */
  pending: number;
  /** Whether one that has settled may have run. */
  ran: boolean;
}

/**
 * Counts a call against the signal of its `parent`, and returns a promise that settles as `outcome`
 * does. `mayHaveRun` is asked once the call has settled.
 */
export function tallyCall<T>(
  parent: AbortSignal,
  outcome: Promise<T>,
  mayHaveRun: () => boolean,
): Promise<T> {
  const tally = tallyOf(parent) ?? attach(parent, { pending: 0, ran: false });
  const settle = (): void => {
    tally.pending--;
    tally.ran ||= mayHaveRun();
  };
  tally.pending++;
  return outcome.then((value) => (settle(), value), (error) => {
    settle();
    if (error?.mayHaveRun === false) attach(error, tally);
    throw error;
  });
}

/** Whether any call of a handler may have run, or may yet. It takes the handler's signal, or one of the failures. */
export function anyCallMayRun(holder: object | undefined): boolean {
  const tally = holder && tallyOf(holder);
  return tally !== undefined && (tally.ran || tally.pending > 0);
}

function tallyOf(holder: object): Tally | undefined {
  return Reflect.get(holder, TALLY);
}

function attach(holder: object, tally: Tally): Tally {
  Reflect.defineProperty(holder, TALLY, { value: tally, configurable: true });
  return tally;
}
