import { testShapes } from "../inbound/shapes.ts";

testShapes("worker");
