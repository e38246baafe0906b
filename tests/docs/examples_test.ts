import { pathOf } from "../support/process.ts";
import { defineExampleTests } from "./examples.ts";

defineExampleTests(
  "Deno",
  (file, permission) =>
    file === "demo.ts"
      ? [Deno.execPath(), "task", "demo"]
      : [Deno.execPath(), "run", "-q", permission, pathOf(`docs/examples/${file}`)],
);
