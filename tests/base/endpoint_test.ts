import assert from "node:assert/strict";
import { MessagingService, toEndpoint, Verb } from "../../mod.ts";
import { isDialable } from "../../lib/base/endpoint.ts";
import { live, simulated, Urgent } from "../support/cluster.ts";
import { test } from "../support/test.ts";

test("addresses are read as people type them", () => {
  const cases = [
    [" 127.0.0.1:7000\n", "127.0.0.1:7000"],
    ["LocalHost:07000", "localhost:7000"],
    ["[::1]:7000", "[::1]:7000"],
    ["[0:0:0:0:0:0:0:1]:7000", "[::1]:7000"],
    ["[2001:DB8::0:1]:1", "[2001:db8::1]:1"],
    ["[::ffff:127.0.0.1]:7000", "127.0.0.1:7000"],
    ["[::FFFF:7f00:1]:7000", "127.0.0.1:7000"],
    ["node_1.Example:1", "node_1.example:1"],
    ["bücher.example:1", "xn--bcher-kva.example:1"],
    [{ hostname: "::1", port: 7000 }, "[::1]:7000"],
    [{ hostname: " [::1] ", port: 7000 }, "[::1]:7000"],
  ] as const;
  for (const [typed, canonical] of cases) assert.equal(toEndpoint(typed), canonical);
});

test("a wrong address gets an error that says what to do", () => {
  const cases = [
    ["db1", /has no port; write it as in "db1:7000"/],
    ["::1:7000", /has no port; write it as in "\[::1\]:7000"/],
    ["db1:0", /1 to 65535/],
    ["db1:http", /1 to 65535/],
    ["tcp://db1:7000", /is a URL/],
    ["127.1:7000", /not a host name or an IP address/],
    ["[fe80::1%eth0]:7000", /IPv6 zone/],
    ["\x1b[31m:1", /\\u\{1b\}/],
    [7000, /a string such as/],
    [{ hostname: "db1" }, /port must be/],
  ] as const;
  for (const [typed, message] of cases) assert.throws(() => toEndpoint(typed as string), message);
});

test("unspecified, multicast and broadcast addresses are not dialable", () => {
  for (const host of ["0.0.0.0", "0.1.2.3", "224.0.0.1", "255.255.255.255", "[::]", "[ff02::1]"]) {
    assert(!isDialable(`${host}:7000`), host);
  }
  assert(isDialable("127.0.0.1:7000"));
});

live("a reply from an IP address matches a request to a name", async (cluster) => {
  const [a, b] = await cluster.pair();
  const port = Number(b.address.split(":")[1]);
  for (
    const to of [` LOCALHOST:${port} `, `[::ffff:127.0.0.1]:${port}`, {
      hostname: "localhost",
      port,
    }]
  ) {
    assert.equal(await a.request(Urgent, "hi", to), "hi");
  }
});

live("a node whose dials come from another address still gets its replies", async (cluster) => {
  const a = await cluster.node({ hostname: "127.0.0.2" });
  const b = await cluster.node({ hostname: "127.0.0.3" });
  assert.equal(await a.request(Urgent, "hi", b.address), "hi");
  assert.equal(b.in.peer, a.address);
});

live("a node on every interface answers at each of its addresses", async (cluster) => {
  const [a, b] = await cluster.pair({ hostname: "0.0.0.0" });
  for (const host of ["127.0.0.1", "127.0.0.5", "localhost"]) {
    assert.equal(await a.request(Urgent, host, `${host}:${b.address.split(":")[1]}`), host);
  }
  for (const { peer } of [...a.seen.connect, ...b.seen.connect]) assert.doesNotMatch(peer, /^0\./);
});

function hasIpv6() {
  try {
    Deno.listen({ hostname: "::1", port: 0 }).close();
    return true;
  } catch {
    return false;
  }
}

test(
  "nodes talk over IPv6, and one on :: also over IPv4",
  { ignore: !hasIpv6() },
  async () => {
    await using any = new MessagingService({ hostname: "::", port: 0 });
    await any.listen();
    for (const hostname of ["::1", "127.0.0.1"]) {
      await using node = new MessagingService({ hostname, port: 0 });
      await node.listen();
      await node.request(Verb.ECHO_REQ, undefined, {
        hostname,
        port: Number(any.address.split(":").at(-1)),
      });
      await any.request(Verb.ECHO_REQ, undefined, node.address);
      assert.equal(node.metrics().inbound.length, 1);
    }
  },
);

simulated("IPv6 addresses and a broadcast address reach the peer's handler", async (cluster) => {
  cluster.network.setName("six.example", "2001:db8::1");
  const a = await cluster.node({
    ...cluster.network.host("2001:db8::1"),
    broadcastAddress: "Six.Example",
  });
  const b = await cluster.node(cluster.network.host("2001:db8::2"));
  await a.request(Verb.ECHO_REQ, undefined, "[2001:DB8:0::2]:7000");
  assert.equal(b.in.peer, "[2001:db8::1]:7000");
});
