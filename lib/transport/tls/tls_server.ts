// Creates a `node:tls` server that behaves the same on every runtime. Two differences have no
// public option, so this file corrects them in the server's private secure context:
// - Node's server ignores `allowPartialTrustChain`, and so would not trust an intermediate
//   authority in `ca` without its root.
// - Deno's server sends all of `ca` to the peer as part of its own chain.

import { Duplex } from "node:stream";
import tls from "node:tls";
import { RUNTIME } from "../../base/runtime.ts";
import type { LoadedCredentials } from "./credentials.ts";

/**
 * The private field in which a server keeps its secure context. Only Node's context has
 * `setAllowPartialTrustChain`, and only Deno's has `ca`.
 */
interface ServerInternals {
  readonly _sharedCreds?: { context?: { ca?: unknown; setAllowPartialTrustChain?(): void } };
}

/** The cached result of {@link sendsWholeCa}, which is the same for every server in the process. */
let wholeCaIsSent: boolean | undefined;

/**
 * Creates a TLS server for one connection. It sends this node's certificate and that certificate's
 * intermediates. It does not send the rest of `ca`, which could exceed the peer's limits on the
 * length and the size of a chain.
 */
export function createServer(
  { pem, ownIssuers }: LoadedCredentials,
  options: tls.TlsOptions,
): tls.Server {
  const server = tls.createServer({ ...pem, cert: pem.cert + ownIssuers, ...options });
  const context = (server as ServerInternals)._sharedCreds?.context;
  // Node's server ignores the option `allowPartialTrustChain`, so set it on the context. If a later
  // Node removes this method, the server trusts fewer chains, which is safe.
  context?.setAllowPartialTrustChain?.();
  if (RUNTIME === "deno" && (wholeCaIsSent ??= sendsWholeCa(pem))) {
    // Deno converts `ca` to a string twice: first for the chain that it sends, and then for the
    // authorities that it trusts. This object is empty the first time, and the real `ca`
    // afterwards.
    let reads = 0;
    context!.ca = { toString: (): string => reads++ === 0 ? "" : pem.ca };
  }
  return server;
}

/**
 * Detects whether this version of Deno sends `ca` to peers. It starts a handshake on a dummy
 * stream, with a server that requests no client certificate. Such a server has no reason to read
 * `ca` except to send it.
 */
function sendsWholeCa(pem: LoadedCredentials["pem"]): boolean {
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
