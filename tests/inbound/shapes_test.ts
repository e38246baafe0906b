import { testShapes } from "./shapes.ts";

testShapes("node");
