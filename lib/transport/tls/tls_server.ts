// Makes a `node:tls` server behave alike on every runtime. No option does that, so this changes the
// server's private context.

import { Duplex } from "node:stream";
import tls from "node:tls";
import { RUNTIME } from "../../base/runtime.ts";
import type { Loaded } from "./credentials.ts";

/** Where a server keeps its credentials. Only Node has the method, and only Deno has `ca`. */
interface ServerInternals {
  readonly _sharedCreds?: { context?: { ca?: unknown; setAllowPartialTrustChain?(): void } };
}

/** What {@link sendsWholeCa} has found. It is the same for every server of the process. */
let wholeCaIsSent: boolean | undefined;

/**
 * A server for one connection. It sends its own certificates and their intermediates, and not the rest
 * of `ca`, which could pass the peer's limits on the length and the size of a chain.
 */
export function createServer({ pem, ownIssuers }: Loaded, options: tls.TlsOptions): tls.Server {
  const server = tls.createServer({ ...pem, cert: pem.cert + ownIssuers, ...options });
  const context = (server as ServerInternals)._sharedCreds?.context;
  // Node's server drops `allowPartialTrustChain`. If this method is ever gone, it only trusts less.
  context?.setAllowPartialTrustChain?.();
  if (RUNTIME === "deno" && (wholeCaIsSent ??= sendsWholeCa(pem))) {
    // Deno reads `ca` first for the chain that it sends, and then for the authorities that it trusts.
    let reads = 0;
    context!.ca = { toString: (): string => reads++ === 0 ? "" : pem.ca };
  }
  return server;
}

/** Whether a server reads `ca` though it asks for no certificate, which it does only to send it. */
function sendsWholeCa(pem: Loaded["pem"]): boolean {
  const server = tls.createServer(pem).on("tlsClientError", () => {});
  const context = (server as ServerInternals)._sharedCreds?.context;
  if (context === undefined) return false;
  let read = false;
  context.ca = { toString: (): string => (read = true, pem.ca) };
  const socket = new Duplex({ read(): void {}, write(): void {} }).on("error", () => {});
  server.emit("connection", socket);
  socket.destroy();
  return read;
}
