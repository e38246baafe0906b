// Faults between real hosts, with default options. Each scenario has a site of its own. All are set
// up first, so that no process starts while another is being timed, and then run side by side.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import type { MessagingOptions } from "../../mod.ts";
import { KiB, MiB, times } from "../support/cluster.ts";
import { test } from "../support/test.ts";
import { obstacle, type RemoteNode, Site } from "./site.ts";

/** It sets a site up, and returns the rest, which says what it has measured. */
type Scenario = (site: Site) => Promise<() => Promise<string>>;

const RECOVERY_MS = 2000;
/** One for the small connection and one for the large. */
const SIZES = [100, 200 * KiB];

const scenarios = new Map<string, Scenario>();
const seconds = (ms: number) => `${(ms / 1000).toFixed(2)} s`;
const drop = (from: RemoteNode) => `iifname ${from.host.device} counter drop`;

async function answers(from: RemoteNode, to: string, sizes = SIZES, timeoutMs = 10_000) {
  assert.deepEqual(await from.do("request", to, timeoutMs, sizes), sizes.map(() => "OK"));
}

async function pair(site: Site, options: MessagingOptions = {}) {
  const [a, b] = [await site.node(options), await site.node(options)];
  await answers(a, b.address);
  return [a, b];
}

/** The time from `since` to the first answer to a request that was made after it. */
async function firstAnswer(node: RemoteNode, since: number): Promise<number> {
  const { endedAt } = await node.until(
    "An answer",
    40_000,
    ({ calls }) => calls.find(({ sentAt, outcome }) => sentAt >= since && outcome === "OK"),
  );
  return endedAt - since;
}

async function firstEvent(node: RemoteNode, wanted: string, since: number): Promise<number> {
  const { at } = await node.until(
    wanted,
    40_000,
    ({ events }) => events.find(({ name, at }) => name === wanted && at >= since),
  );
  return at - since;
}

async function assertKept(...nodes: RemoteNode[]) {
  for (const node of nodes) {
    const { events } = await node.do("report");
    assert.deepEqual(events.filter(({ name }) => /disconnect|peerDown/.test(name)), []);
  }
}

function within(ms: number, limitMs: number, what: string): string {
  assert(ms < limitMs, `${what} after ${seconds(ms)}, and the limit is ${seconds(limitMs)}`);
  return `${what} after ${seconds(ms)}`;
}

function partition(name: string, cutMs: number, cut: "both" | "out" | "back", bytes = 100) {
  scenarios.set(`a cut of ${cutMs / 1000} s, ${name}`, async (site) => {
    const [a, b] = await pair(site);
    return async () => {
      await a.do("load", b.address, 2000, bytes);
      await firstAnswer(a, Date.now());
      await site.rules({ both: [a, b], out: [a], back: [b] }[cut].map(drop));
      await sleep(cutMs);
      assert(await site.counted() > 0, "nothing was dropped");
      const tookMs = await firstAnswer(a, await site.rules([]));
      assert.equal((await b.do("report")).repeats, 0, "a request ran twice");
      return within(tookMs, RECOVERY_MS, "first answer");
    };
  });
}

for (const cutMs of [1000, 3000, 8000, 30_000]) {
  partition("both ways", cutMs, "both");
  partition("toward the peer", cutMs, "out");
  partition("toward the caller", cutMs, "back");
}
partition("both ways, under large messages", 8000, "both", 100 * KiB);

scenarios.set("a cut of 8 s, both ways, without duplex", async (site) => {
  const [a, b] = await pair(site, { duplex: false });
  return async () => {
    await a.do("load", b.address, 2000, 100);
    await firstAnswer(a, Date.now());
    await site.rules([a, b].map(drop));
    await sleep(8000);
    // With no heartbeat, it waits for TCP or for a probe.
    return within(await firstAnswer(a, await site.rules([])), 10_000, "first answer");
  };
});

scenarios.set("a cut of 8 s that holds a reply to an otherwise idle caller", async (site) => {
  const [a, b] = await pair(site);
  return async () => {
    await site.rules([drop(b)]);
    const answered = answers(a, b.address, [100], 30_000);
    const [healedAt] = await Promise.all([sleep(8000).then(() => site.rules([])), answered]);
    const { endedAt } = (await a.do("report")).calls.at(-1)!;
    return within(endedAt - healedAt, 10_000, "the reply");
  };
});

for (const listens of [true, false]) {
  scenarios.set(`NAT with no way back in, ${listens ? "a node" : "a client"}`, async (site) => {
    const [inside, outside] = [await site.node({}, listens), await site.node()];
    await site.rules(
      [`oifname ${inside.host.device} ct state != established counter drop`],
      [`iifname ${inside.host.device} masquerade`],
    );
    return async () => {
      await answers(inside, outside.address, [...times(50, () => 100), 4 * MiB]);
      assert.deepEqual(await outside.do("request", inside.address, 1000, [100]), ["TIMEOUT"]);
      assert(await site.counted() > 0, "the way in was open");
      await answers(inside, outside.address);
      return "53 of 53 answered";
    };
  });
}

scenarios.set("5% packet loss each way", async (site) => {
  const [a, b] = await pair(site);
  return async () => {
    await site.rules(["numgen random mod 100 < 5 counter drop"]);
    await a.do("load", b.address, 30_000, 4 * KiB);
    await answers(a, b.address, [MiB], 60_000);
    const calls = await a.until(
      "The 300th answer",
      60_000,
      ({ calls }) => calls.length >= 300 ? calls : undefined,
    );
    assert.deepEqual(calls.filter(({ outcome }) => outcome !== "OK"), []);
    assert.equal((await b.do("report")).repeats, 0, "a request ran twice");
    assert(!(await a.do("report")).events.some(({ name }) => name === "peerDown"));
    const dropped = await site.counted();
    assert(dropped > 0, "nothing was dropped");
    const took = calls.map(({ sentAt, endedAt }) => endedAt - sentAt).sort((x, y) => x - y);
    const [median, slowest] = [took[took.length >> 1], took.at(-1)!].map(seconds);
    return `all answered; median ${median}, slowest ${slowest}, ${dropped} packets dropped`;
  };
});

function firewall(name: string, options: MessagingOptions, forgetsS: number, quietS: number) {
  scenarios.set(`a firewall that forgets after ${forgetsS} s, ${name}`, async (site) => {
    const [a, b] = [await site.node(options), await site.node(options)];
    await site.rules(["ct state invalid counter drop"]);
    // Otherwise it would take a forgotten connection up again in the middle.
    await site.sysctl("net/netfilter/nf_conntrack_tcp_loose", 0);
    await site.sysctl("net/netfilter/nf_conntrack_tcp_timeout_established", forgetsS);
    return async () => {
      await answers(a, b.address);
      await answers(b, a.address);
      // One that has carried only probes may be closed on purpose.
      await Promise.all([a.do("ping", b.address), b.do("ping", a.address)]);
      await sleep(quietS * 1000);
      if (forgetsS < 10) {
        // That is sooner than the heartbeat, which finds the connections dead and replaces them.
        assert(await site.counted() > 0, "nothing was forgotten");
      } else await assertKept(a, b);
      await answers(a, b.address, SIZES, RECOVERY_MS);
      await answers(b, a.address, SIZES, RECOVERY_MS);
      return `all answered after ${quietS} s of quiet`;
    };
  });
}

firewall("with duplex", {}, 15, 45);
firewall("sooner than the heartbeat", {}, 5, 14);
firewall("without duplex", { duplex: false, timeouts: { probeAfterMs: 1000 } }, 15, 45);

scenarios.set("a peer that returns at a new address", async (site) => {
  const [a, old, next] = [await site.node(), await site.node(), await site.node()];
  await a.do("setName", "db", old.host.ip);
  return async () => {
    await a.do("load", "db:7000", 2000, 100);
    await firstAnswer(a, Date.now());
    await site.rules([drop(old), `oifname ${old.host.device} drop`]);
    old.child.kill();
    await sleep(5000);
    const movedAt = Date.now();
    await a.do("setName", "db", next.host.ip);
    return within(await firstAnswer(a, movedAt), 7000, "first answer");
  };
});

for (const busy of [true, false]) {
  const caller = busy ? "a busy caller" : "an idle caller";

  scenarios.set(`a peer that is killed and started again, ${caller}`, async (site) => {
    const [a, b] = await pair(site);
    return async () => {
      if (busy) await a.do("load", b.address, 2000, 100);
      const killedAt = Date.now();
      b.child.kill();
      const down = within(await firstEvent(a, "peerDown", killedAt), 1000, "peerDown");
      // By then the wait between dials is at its longest, and the short cuts are over.
      await sleep(15_000);
      await site.node({}, true, b.host);
      const startedAt = Date.now();
      const upMs = Math.max(0, killedAt + await firstEvent(a, "peerUp", killedAt) - startedAt);
      await answers(a, b.address);
      return `${down}; started again, ${within(upMs, 3000, "peerUp")}`;
    };
  });

  scenarios.set(`a peer that goes silent, ${caller}`, async (site) => {
    const [a, b] = await pair(site);
    return async () => {
      await answers(a, b.address);
      // An idle caller's worst case is a cut just after the heartbeat that follows its last request.
      await (busy ? a.do("load", b.address, 2000, 100) : sleep(2000));
      const cutAt = await site.rules([a, b].map(drop));
      const downMs = await firstEvent(a, "peerDown", cutAt);
      const down = within(downMs, busy ? 20_000 : 30_000, "peerDown");
      const healedAt = await site.rules([]);
      const upMs = cutAt + await firstEvent(a, "peerUp", cutAt) - healedAt;
      return `${down}; healed, ${within(upMs, RECOVERY_MS, "peerUp")}`;
    };
  });
}

scenarios.set("a peer that is stopped for 4 s", async (site) => {
  const [a, b] = await pair(site);
  return async () => {
    await a.do("load", b.address, 20_000, 100);
    b.child.kill("SIGSTOP");
    await sleep(4000);
    b.child.kill("SIGCONT");
    const first = within(await firstAnswer(a, Date.now()), RECOVERY_MS, "first answer");
    const calls = await a.until(
      "The 100th answer",
      30_000,
      ({ calls }) => calls.length >= 100 ? calls : undefined,
    );
    assert.deepEqual(calls.filter(({ outcome }) => outcome !== "OK"), []);
    await assertKept(a, b);
    return `${first}; nothing lost`;
  };
});

const reason = await obstacle();
const ignore = reason !== undefined && Deno.env.get("CI") !== "true";
const title = `faults between real hosts${ignore ? `, skipped: ${reason}` : ""}`;

test(title, { ignore, timeout: 280_000 }, async (context) => {
  assert.equal(reason, undefined, `It cannot run here: ${reason}`);
  await using sites = new AsyncDisposableStack();
  const ready: [string, Site, () => Promise<string>][] = [];
  const waiting = scenarios.entries();
  const setUps = await Promise.allSettled(times(3, async () => {
    for (const [name, setUp] of waiting) {
      const site = sites.use(new Site());
      ready.push([name, site, await setUp(site)]);
    }
  }));
  for (const setUp of setUps) if (setUp.status === "rejected") throw setUp.reason;
  const results = new Map(
    await Promise.all(ready.map(async ([name, site, rest]) => {
      await using _ = site;
      return [name, (await Promise.allSettled([rest()]))[0]] as const;
    })),
  );
  const lines: string[] = [];
  for (const name of scenarios.keys()) {
    const result = results.get(name)!;
    await context.step(name, () => {
      if (result.status === "rejected") throw result.reason;
      lines.push(`${name}: ${result.value}`);
    });
  }
  console.log(lines.join("\n"));
});
