import { setTimeout } from "node:timers/promises";
import { getEnvironmentData } from "node:worker_threads";
import { serve } from "../../lib/workers/serve.ts";
import { Ask, handlerOf } from "./handler.ts";

const counters = new Int32Array(getEnvironmentData("COUNTERS") as SharedArrayBuffer);
serve((stage) => stage.handle(Ask, handlerOf(counters, setTimeout)));
