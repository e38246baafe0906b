// A client that prints the items of one feed, and never shuts down.

import process from "node:process";
import { defineFeed, MessagingService, none, text } from "../../mod.ts";

const Lines = defineFeed({ name: "LINES", request: none, item: text });

for await (const line of new MessagingService().subscribe(Lines, undefined, process.argv[2])) {
  console.log(line);
}
