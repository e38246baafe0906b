/**
 * Points a test's JavaScript at the tarball's files, and at a shim for what only Deno has. No name
 * that the library could use is defined globally, so it runs just as it does for a user.
 */
export function forOtherRuntimes(source: string, shim: string): string {
  const shimmed = source
    .replace(/\b(Uint8Array\.fromHex|Promise\.try)\b/g, 'shimmed["$1"]')
    .replaceAll(".toHex()", "[shimmed.toHex]()");
  const header = /\b(Deno\.|shimmed\b)/.test(shimmed)
    ? `import { Deno, shimmed } from ${JSON.stringify(shim)};`
    : "";
  return header + shimmed.replace(/\.ts(?=\\?["'`])/g, ".js");
}
