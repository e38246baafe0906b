// Follows docs/deploy.md as far as that is possible without a container engine.

import assert from "node:assert/strict";
import fs from "node:fs";
import { dirname } from "node:path";
import { Identity } from "../support/certificates.ts";
import { codeBlocks } from "../support/markdown.ts";
import { pathOf, run } from "../support/process.ts";
import { test } from "../support/test.ts";
import { type Container, type Image, startContainer } from "./container.ts";
import { obstacle, Site } from "./site.ts";

const read = (path: string) => fs.readFileSync(pathOf(path), "utf8");
const PAGE = read("docs/deploy.md");
const DOCKERFILE = read("docs/examples/Dockerfile");
const MANIFESTS = read("docs/examples/kubernetes.yaml");

/** What a platform gives its containers. */
interface Platform extends Pick<Container, "tls" | "group"> {
  /** Each node's `NODE_NAME`, and the name that leads to all of them. */
  readonly names: string[];
  readonly shared: string;
}

function find(text: string, pattern: RegExp): string {
  return pattern.exec(text)?.[1] ?? assert.fail(`Nothing matches ${pattern}`);
}

/** Saves the page's programs in `folder`, and runs each of its commands that needs no Docker. */
async function followPage(folder: string) {
  for (const code of codeBlocks("docs/deploy.md")) {
    fs.writeFileSync(`${folder}/${find(code, /^\/\/ (\S+)/)}`, code);
  }
  const blocks = Array.from(PAGE.matchAll(/^```sh\n([^]*?)^```$/gm), ([, body]) => body);
  const install = `echo '{}' > deno.json; deno link "${pathOf(".")}"`;
  const env = { PATH: `${dirname(Deno.execPath())}:${Deno.env.get("PATH")}` };
  for (const script of [install, ...blocks.filter((body) => !body.startsWith("docker"))]) {
    const { code, stderr } = await run("sh", ["-ec", script], { cwd: folder, env });
    assert.equal(code, 0, stderr);
  }
}

/** Copies what the Dockerfile does into an empty folder. */
function buildImage(folder: string): Image {
  const image = { app: `${folder}/image`, user: find(DOCKERFILE, /^USER ([1-9]\d*:\d+)$/m) };
  fs.mkdirSync(image.app);
  assert.doesNotMatch(DOCKERFILE, /^(RUN|ADD) /m, "this test follows only COPY");
  for (const [, files] of DOCKERFILE.matchAll(/^COPY (?:--\S+ )*(.*) \.$/gm)) {
    for (const file of files.split(" ")) {
      assert.doesNotMatch(fs.readFileSync(`${folder}/${file}`, "utf8"), /PRIVATE KEY-----\n/);
      fs.copyFileSync(`${folder}/${file}`, `${image.app}/${file}`);
    }
  }
  return image;
}

function docker(folder: string): Platform {
  assert.equal(PAGE.match(/docker run/g)!.length, PAGE.match(/--group-add "\$\(id -g\)"/g)!.length);
  const names = find(PAGE, /^for name in (.*); do/m).split(" ");
  const shared = find(PAGE, /--network-alias (\S+)/);
  return { names, shared, tls: `${folder}/tls`, group: Deno.gid()! };
}

/** Writes the secret as cert-manager would issue it, and as the pod would mount it. */
function kubernetes(folder: string): Platform {
  const [tls, group] = [`${folder}/secret`, Number(find(MANIFESTS, /fsGroup: (\d+)/))];
  const dnsNames = JSON.parse(find(MANIFESTS, /dnsNames: (.*)/));
  const { cert, key, ca } = new Identity("db-ca").issue("db", { names: dnsNames });
  const mode = parseInt(find(MANIFESTS, /defaultMode: (\d+)/), 8);
  fs.mkdirSync(tls);
  for (const [file, pem] of Object.entries({ "tls.crt": cert, "tls.key": key, "ca.crt": ca })) {
    fs.writeFileSync(`${tls}/${file}`, pem, { mode });
    fs.chownSync(`${tls}/${file}`, 0, group);
  }
  const nodeName = find(MANIFESTS, /NODE_NAME, value: "(.*)"/);
  const names = ["db-0", "db-1", "db-2"].map((pod) => nodeName.replace("$(POD)", pod));
  return { names, shared: find(PAGE, /headless name,\s+`(.*?):7000`/), tls, group };
}

/** Starts the nodes. It then stops whichever answers the page's check, until each has answered. */
async function deploy(folder: string, image: Image, platform: Platform) {
  const { names, shared, tls, group } = platform;
  await using site = new Site();
  await using stack = new AsyncDisposableStack();
  const places = [];
  for (const name of names) places.push({ name, host: await site.host() });
  const hosts = places.map(({ name, host }) => `${host.ip} ${name} ${shared}`);
  const args = JSON.parse(find(DOCKERFILE, /^CMD (.*)/m));
  const nodes = new Map(places.map(({ name, host }) => {
    const container = { host, args, env: { NODE_NAME: name }, tls, group, hosts };
    return [name, stack.use(startContainer(folder, image, container))];
  }));
  for (const { name, host } of places) {
    assert.equal(await nodes.get(name)!.line(), `listening on ${host.ip}:7000`);
    const status = fs.readFileSync(`/proc/${nodes.get(name)!.process.pid}/status`, "utf8");
    assert.equal(find(status, /^Uid:\s+(\d+)/m), image.user.split(":")[0]);
  }

  const checker = { ...image, app: fs.mkdtempSync(`${folder}/checker-`) };
  fs.chmodSync(checker.app, 0o755);
  fs.copyFileSync(`${folder}/check.js`, `${checker.app}/check.js`);
  const check = [...find(PAGE, /db:1\.0 (run .* check\.js) /).split(" "), `${shared}:7000`];
  const host = await site.host();
  while (nodes.size > 0) {
    await using client = startContainer(folder, checker, { host, args: check, tls, group, hosts });
    const name = await client.line();
    assert.equal((await client.process.status).code, 0);
    const node = nodes.get(name) ?? assert.fail(`${name} has answered, and is not running`);
    node.kill("SIGTERM");
    assert.equal((await node.process.status).code, 0);
    nodes.delete(name);
  }
}

const reason = await obstacle();
const ignore = reason !== undefined && Deno.env.get("CI") !== "true";
const title = `the deployment page works as written${ignore ? `, skipped: ${reason}` : ""}`;

test(title, { ignore, timeout: 280_000 }, async (context) => {
  assert.equal(reason, undefined, `It cannot run here: ${reason}`);
  await using stack = new AsyncDisposableStack();
  const folder = await Deno.makeTempDir();
  stack.defer(() => Deno.remove(folder, { recursive: true }));
  await followPage(folder);
  const image = buildImage(folder);
  await context.step("under Docker", () => deploy(folder, image, docker(folder)));
  await context.step("under Kubernetes", () => deploy(folder, image, kubernetes(folder)));
});
