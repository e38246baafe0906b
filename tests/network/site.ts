// Hosts and a router, each a network namespace. The namespaces have no names and no link to the
// machine's own. Each lasts as long as a process that ends when the test does.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import type { MessagingOptions } from "../../mod.ts";
import { Child, pathOf, run } from "../support/process.ts";
import type { Commands, Report } from "./node.ts";

const POLL_MS = 500;

/** Why namespaces cannot be used here, if they cannot. */
export async function obstacle(): Promise<string | undefined> {
  if (Deno.build.os !== "linux") return "it needs Linux";
  const trial = `nsenter --version
    ip link add name left type veth peer name right
    nft 'add table ip t; add chain ip t c { type nat hook postrouting priority 100; }'
    nft add rule ip t c ct state new masquerade`;
  const { code, stderr } = await run("unshare", ["--net", "sh", "-ec", trial])
    .catch((error) => ({ code: 1, stderr: error.message }));
  if (code !== 0) return `it needs root, util-linux, iproute2 and nftables (${stderr.trim()})`;
}

export class Namespace {
  readonly pid: number;

  constructor(pid: number) {
    this.pid = pid;
  }

  /** The arguments of `nsenter` that run a command in it. */
  enter(...command: string[]): string[] {
    return [`--net=/proc/${this.pid}/ns/net`, ...command];
  }

  async shell(script: string): Promise<string> {
    const { code, stdout, stderr } = await run("nsenter", this.enter("sh", "-ec", script));
    assert.equal(code, 0, stderr);
    return stdout;
  }
}

export interface Host {
  readonly namespace: Namespace;
  readonly ip: string;
  /** The router's end of its link. */
  readonly device: string;
  readonly gateway: string;
}

export class RemoteNode {
  readonly host: Host;
  readonly address: string;
  readonly child: Child;

  constructor(host: Host) {
    const script = pathOf("tests/network/node.ts");
    this.host = host;
    this.address = `${host.ip}:7000`;
    this.child = new Child(
      "nsenter",
      host.namespace.enter(Deno.execPath(), "run", "-q", "--allow-net", script),
      { env: { DENO_NO_UPDATE_CHECK: "1" } },
    );
  }

  async do<K extends keyof Commands>(
    name: K,
    ...args: Parameters<Commands[K]>
  ): Promise<Awaited<ReturnType<Commands[K]>>> {
    return JSON.parse(await this.child.ask(JSON.stringify([name, ...args])));
  }

  /** The first thing that `find` finds in the node's report. */
  async until<T>(what: string, timeoutMs: number, find: (report: Report) => T | undefined) {
    for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await sleep(POLL_MS)) {
      const found = find(await this.do("report"));
      if (found !== undefined) return found;
    }
    assert.fail(`${what} did not come within ${timeoutMs} ms`);
  }
}

/** A router with hosts around it. It has routes to those hosts and to nothing else. */
export class Site implements AsyncDisposable {
  readonly #children: Child[] = [];
  #router: Namespace | undefined;
  #hosts = 0;

  async host(): Promise<Host> {
    if (this.#router === undefined) {
      this.#router = await this.#namespace();
      await this.sysctl("net/ipv4/ip_forward", 1);
    }
    const number = ++this.#hosts;
    const [ip, gateway, device] = [`10.77.${number}.2`, `10.77.${number}.1`, `host${number}`];
    const namespace = await this.#namespace();
    await this.#router.shell(`
      ip link add name ${device} type veth peer name eth0 netns ${namespace.pid}
      ip address add ${gateway}/24 dev ${device}
      ip link set dev ${device} up`);
    // With one packet to a segment, the router drops packets and not batches of them.
    await namespace.shell(`
      ip address add ${ip}/24 dev eth0
      ip link set dev lo up
      ip link set dev eth0 gso_max_segs 1 up
      ip route add 10.77.0.0/16 via ${gateway}`);
    return { namespace, ip, device, gateway };
  }

  async node(options: MessagingOptions = {}, listens = true, host?: Host): Promise<RemoteNode> {
    const node = new RemoteNode(host ?? await this.host());
    this.#children.push(node.child);
    await node.do("start", { hostname: node.host.ip, ...options }, listens);
    return node;
  }

  /** Replaces the router's rules in one step, and returns the time at which that was done. */
  async rules(forward: string[], nat: string[] = []): Promise<number> {
    const chain = (name: string, type: string, rules: string[]) =>
      rules.length === 0 ? "" : `chain ${name} {
        type ${type} hook ${name} priority 0
        ${rules.join("\n")}
      }`;
    const chains = [chain("forward", "filter", forward), chain("postrouting", "nat", nat)];
    const ruleset = `flush ruleset\ntable ip faults {\n${chains.join("\n")}\n}`;
    return Number(await this.#router!.shell(`nft '${ruleset}'; date +%s%3N`));
  }

  /** How many packets the present rules with a counter have met. */
  async counted(): Promise<number> {
    const listing = await this.#router!.shell("nft list ruleset");
    return listing.matchAll(/counter packets (\d+)/g).reduce((sum, [, n]) => sum + Number(n), 0);
  }

  async sysctl(path: `net/${string}`, value: number): Promise<void> {
    await this.#router!.shell(`echo ${value} > /proc/sys/${path}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#children.splice(0).map((child) => child[Symbol.asyncDispose]()));
  }

  async #namespace(): Promise<Namespace> {
    const holder = new Child("unshare", ["--net", "cat"]);
    this.#children.push(holder);
    // Until it echoes, it may still be in the machine's own namespace.
    assert.equal(await holder.ask("ready"), "ready");
    return new Namespace(holder.process.pid);
  }
}
