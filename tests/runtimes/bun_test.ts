import { defineSuite } from "./suite.ts";

await defineSuite("Bun");
