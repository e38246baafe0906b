import { defineLane } from "./lane.ts";

await defineLane(import.meta.url);
