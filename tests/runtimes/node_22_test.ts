import { defineSuite } from "./suite.ts";

await defineSuite("Node 22");
