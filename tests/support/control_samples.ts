import { ConnectionType } from "../../lib/base/connection_type.ts";
import { ControlKind, type ControlMessage } from "../../lib/wire/control_message.ts";

const { BEAT, CANCEL, CANCELLED, GOODBYE, OPEN, END, SHARE, LOST, REPORT, LAG, RETIRED } =
  ControlKind;
const LAGGING = { bytesRead: 1 << 20, timestamp: 5000, lateTimeoutMs: 300 };

/** Control messages of every kind, each with the integers that follow its kind on the wire. */
export const CONTROL_SAMPLES: [ControlMessage, number[]][] = [
  [{ kind: BEAT, readPaused: false }, []],
  [{ kind: BEAT, readPaused: true }, [1]],
  [{ kind: BEAT, readPaused: true, waitDepth: 3 }, [1, 3]],
  [{ kind: CANCEL, serial: 1, requests: [] }, [1]],
  [
    {
      kind: CANCEL,
      serial: 2,
      requests: [{ id: 2 ** 31 - 1, timeLeftMs: 10_000 }, { id: 7, timeLeftMs: 0 }],
    },
    [2, 2 ** 31 - 1, 10_000, 7, 0],
  ],
  [{ kind: CANCELLED, serial: 300 }, [300]],
  [{ kind: GOODBYE }, []],
  [{ kind: GOODBYE, firstRefused: { frame: 70_000, index: 3 } }, [70_000, 3]],
  [{ kind: OPEN, connection: ConnectionType.LARGE }, [3]],
  [{ kind: END }, []],
  [{ kind: SHARE, connection: ConnectionType.URGENT }, [1]],
  [{ kind: LOST, linkNumber: 40_000 }, [40_000]],
  [
    {
      kind: REPORT,
      linkNumber: 40_000,
      firstUnread: { frame: 9, index: 2 },
      answeredIds: [2 ** 31 - 1, 17],
    },
    [40_000, 9, 2, 2 ** 31 - 1, 17],
  ],
  [{ kind: LAG }, []],
  [{ kind: LAG, report: LAGGING }, [1 << 20, 5000, 300]],
  [{ kind: LAG, report: { ...LAGGING, ageMs: 45 } }, [1 << 20, 5000, 300, 45]],
  [{ kind: RETIRED, linkNumber: 12 }, [12]],
];
