// How every run ends: the faults are over, so all must work again soon, and nothing may be left.

import { ConnectionType } from "../../mod.ts";
import { assertIdle } from "../support/cluster.ts";
import type { Process } from "./process.ts";
import { PATIENT_MS, send } from "./traffic.ts";
import type { World } from "./world.ts";

export const CONNECTIONS = [ConnectionType.URGENT, ConnectionType.SMALL, ConnectionType.LARGE];

/** This is enough to give up a silent link with the short timeouts, or for the longest backoff. */
const SOON_MS = 3000;

/** How long it takes, with the short timeouts, to find that a peer whose link was cut is lost. */
const DOUBT_MS = 700;

/** Whether a node answers on its caller's connections, which a client needs. */
export function isDuplex({ setup }: Process): boolean {
  return setup.duplex !== false && (setup.acceptVersions?.max ?? 13) >= 12;
}

/** From now on, a request that follows a `peerUp` must not be refused, though it does not wait. */
export function trustPeerUp(world: World): () => void {
  const stops = world.all.filter(({ setup }) => setup.watches).map((process) =>
    process.service.on("peerUp", ({ peer }) => {
      if (!world.nodes.some(({ address }) => address === peer)) return;
      for (const connection of CONNECTIONS) {
        send(world, process, peer, { connection, failFast: true, timeoutMs: 500 }).then((sent) => {
          world.model.count("asked at peerUp");
          // A healed partition may bring the hello of a process that has ended, and then its goodbye.
          world.model.expect(
            sent.outcomes[0] !== "NODE_DOWN" || process.reachability.get(peer) === "left",
            `request ${sent.serial} was refused after peerUp`,
          );
        });
      }
    })
  );
  return () => stops.forEach((stop) => stop());
}

/** With no message to prompt it, each process that watches must soon see every node that it knew as up. */
export async function expectPeersUp(world: World) {
  // A client stops dialling an address at which it has met a node without duplex.
  const allDuplex = ({ ip }: Process) =>
    world.history.every((each) => each.ip !== ip || isDuplex(each));
  const watched = world.all.filter(({ forgetful }) => !forgetful).flatMap((process) =>
    world.nodes.filter((node) =>
      isDuplex(process) && (process.setup.client ? allDuplex : isDuplex)(node)
    )
      .map(({ address }) => ({ process, address }))
  ).filter(({ process, address }) => process.reachability.has(address));
  if (watched.length === 0) return;
  const down = () =>
    watched.find(({ process, address }) => process.reachability.get(address) !== "up");
  await world.sleep(DOUBT_MS);
  await world.until(() => !down(), SOON_MS);
  world.model.expect(!down(), `in the calm, ${down()?.process.name} has ${down()?.address} down`);
}

/** Requests may still meet a link that a fault has broken, but one must soon be answered. */
export async function expectAnswer(world: World, from: Process, to: string) {
  const node = world.nodes.find(({ address }) => address === to);
  const expected = from.setup.client && node && !isDuplex(node) ? "CLOSED" : "OK";
  const plan = { connection: world.pick(CONNECTIONS), timeoutMs: 1000 };
  for (const end = world.now + SOON_MS;; await world.sleep(100)) {
    const { outcomes: [outcome], sentAt } = await send(world, from, to, plan);
    if (outcome === expected) return;
    if (sentAt < end) continue;
    return world.model.expect(false, `in the calm, ${from.name} to ${to} gave ${outcome}`);
  }
}

/** Waits for all work to end, looks for what is still held, and shuts every process down. */
export async function closeDown(world: World) {
  const { model, network } = world;
  await world.finish();
  const running = world.all.filter(({ ended }) => !ended);
  const leak = () => {
    try {
      for (const { service } of running) assertIdle(service);
      return world.history.some(({ feeds }) => feeds > 0) ? "a feed's handler runs on" : undefined;
    } catch (error) {
      return (error as Error).message;
    }
  };
  model.expect(await world.until(() => !leak(), PATIENT_MS + 5000), `at the end, ${leak()}`);
  const hasClients = world.all.some(({ setup }) => setup.client);
  for (const { service, messages, forgetful } of running) {
    model.checkCounters(service, messages, forgetful || hasClients);
  }
  await Promise.all(running.map((process) => process.shutdown(5000)));
  await world.sleep(3000);
  model.checkEndings();
  model.expect(network.connections.length === 0, "a socket is left open");
  model.expect(network.clock.pendingTimers === 0, "a timer is left");
}
