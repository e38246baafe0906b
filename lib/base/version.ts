/** This package's version. A test checks that it equals the version in deno.json. */
export const VERSION = "0.4.0";
