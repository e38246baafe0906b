import { RUNTIME, type Runtime, RUNTIME_VERSION } from "../../base/runtime.ts";

/**
 * The oldest versions that are known to make a peer prove that it holds its certificate's key,
 * which only the runtime can check. Older ones of Deno did not even ask for the certificate.
 */
const OLDEST: Readonly<Record<Runtime, string>> = { deno: "2.9.6", node: "22.0.0", bun: "1.5.0" };

/** Throws on a runtime whose TLS cannot be relied on. */
export function checkTlsRuntime(runtime: Runtime = RUNTIME, version = RUNTIME_VERSION): void {
  const [actual, oldest] = [version, OLDEST[runtime]].map((text) => text.split(".", 3));
  const order = oldest.map((part, i) => parseInt(actual[i]) - parseInt(part)).find(Boolean) ?? 0;
  if (order >= 0) return;
  throw new Error(
    `tls needs ${runtime} ${
      OLDEST[runtime]
    } or later, and this is ${version}, which is not known ` +
      "to check a peer's certificate and key",
  );
}
