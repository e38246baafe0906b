import { defineSuite } from "./suite.ts";

await defineSuite("the newest Node");
