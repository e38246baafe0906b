// Fetches Cassandra, builds the harness, and runs either on loopback in a temporary folder.

import { Child, freePort, isInstalled, pathOf, run } from "../support/process.ts";

export type Release = "6.0-alpha2" | "5.0.9" | "4.1.10";

/** Cassandra reaches into these packages of the JDK. */
const OPENED = [
  ...[
    "java.io",
    "java.lang",
    "java.lang.module",
    "java.lang.reflect",
    "java.math",
    "java.net",
    "java.nio",
    "java.util",
    "java.util.concurrent",
    "java.util.concurrent.atomic",
    "jdk.internal.loader",
    "jdk.internal.math",
    "jdk.internal.misc",
    "jdk.internal.module",
    "jdk.internal.ref",
    "jdk.internal.reflect",
    "sun.nio.ch",
  ].map((name) => `java.base/${name}`),
  "java.management/com.sun.jmx.remote.security",
  "java.rmi/sun.rmi.registry",
  "java.rmi/sun.rmi.server",
  "jdk.management/com.sun.management.internal",
];
const SEPARATOR = Deno.build.os === "windows" ? ";" : ":";
const classPaths = new Map<Release, Promise<string>>();

export async function hasJava(): Promise<boolean> {
  return await isInstalled("javac") && await isInstalled("mvn");
}

async function mustRun(command: string, args: string[]) {
  const { code, stdout, stderr } = await run(command, args);
  if (code !== 0) throw new Error(`${command} failed:\n${stdout}${stderr}`);
}

async function build(release: Release): Promise<string> {
  if (!await hasJava()) {
    throw new Error(
      "This needs a JDK 17 and Maven. On Debian or Ubuntu: apt-get install openjdk-17-jdk-headless maven",
    );
  }
  const target = pathOf(`tests/interop/target/${release}`);
  await mustRun("mvn", [
    "-B",
    "-q",
    "-f",
    pathOf("tests/interop/pom.xml"),
    `-Dcassandra.version=${release}`,
    `-Dmdep.outputFile=${target}/jars.txt`,
    "dependency:build-classpath",
  ]);
  const jars = await Deno.readTextFile(`${target}/jars.txt`);
  const sources = ["common", release.slice(0, 3)].flatMap((set) => {
    const folder = pathOf(`tests/interop/java/${set}/org/apache/cassandra/net`);
    return [...Deno.readDirSync(folder)].map(({ name }) => `${folder}/${name}`);
  });
  await mustRun("javac", ["-proc:none", "-cp", jars, "-d", target, ...sources]);
  return target + SEPARATOR + jars;
}

export interface JvmOptions {
  release?: Release;
  port?: number;
  /** Changes to cassandra.yaml. `folder` is the node's own. */
  config?: (folder: string) => object;
  /** The newest messaging version to speak. */
  maxVersion?: number;
  /** Whether to run with assertions and a small heap, or as fast as it can. */
  tuned?: boolean;
}

/** A Java process with a cassandra.yaml of its own. */
export class Jvm implements AsyncDisposable {
  readonly port: number;
  readonly address: string;
  readonly #folder: string;
  readonly #child: Child;

  private constructor(port: number, folder: string, child: Child) {
    this.port = port;
    this.address = `127.0.0.1:${port}`;
    this.#folder = folder;
    this.#child = child;
  }

  /** Cassandra's MessagingService, under the harness. */
  static harness(options: JvmOptions = {}): Promise<Jvm> {
    return Jvm.#spawn([
      "org.apache.cassandra.net.Harness",
      ...options.maxVersion ? [`${options.maxVersion}`] : [],
    ], options);
  }

  /** A whole node, as the only one of its cluster. */
  static daemon(options: JvmOptions = {}): Promise<Jvm> {
    return Jvm.#spawn(["org.apache.cassandra.net.Daemon"], options);
  }

  static async #spawn(
    main: string[],
    { release = "5.0.9", port = freePort(), config, tuned }: JvmOptions,
  ): Promise<Jvm> {
    if (!classPaths.has(release)) classPaths.set(release, build(release));
    const classPath = await classPaths.get(release)!;
    const folder = await Deno.makeTempDir({ prefix: "cassandra" });
    // JSON is YAML too.
    await Deno.writeTextFile(
      `${folder}/cassandra.yaml`,
      JSON.stringify({
        cluster_name: "Test Cluster",
        partitioner: "org.apache.cassandra.dht.Murmur3Partitioner",
        endpoint_snitch: "SimpleSnitch",
        commitlog_sync: "periodic",
        commitlog_sync_period: "10s",
        listen_address: "127.0.0.1",
        rpc_address: "127.0.0.1",
        storage_port: port,
        start_native_transport: false,
        num_tokens: 1,
        seed_provider: [{
          class_name: "org.apache.cassandra.locator.SimpleSeedProvider",
          parameters: [{ seeds: `127.0.0.1:${port}` }],
        }],
        ...release !== "4.1.10" && { storage_compatibility_mode: "NONE" },
        ...config?.(folder),
      }),
    );
    const child = new Child("java", [
      ...tuned
        ? ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC"]
        : ["-ea", "-Xmx768m", "-XX:TieredStopAtLevel=1"],
      ...OPENED.map((name) => `--add-opens=${name}=ALL-UNNAMED`),
      `-Dcassandra.config=file://${folder}/cassandra.yaml`,
      `-Dcassandra.storagedir=${folder}`,
      `-Dlogback.configurationFile=${pathOf("tests/interop/logback.xml")}`,
      "-Dcassandra-foreground=true",
      "-Dcassandra.skip_wait_for_gossip_to_settle=0",
      "-cp",
      classPath + SEPARATOR + folder,
      ...main,
    ], { cwd: folder });
    return await new Jvm(port, folder, child).#started();
  }

  /** Gives the harness a command, and returns its answer. */
  async do(action: string, details: object = {}) {
    return JSON.parse(await this.#child.ask(JSON.stringify({ do: action, ...details })));
  }

  log(): Promise<string> {
    return Deno.readTextFile(`${this.#folder}/system.log`).catch(() => "");
  }

  async [Symbol.asyncDispose]() {
    await this.#child[Symbol.asyncDispose]();
    await Deno.remove(this.#folder, { recursive: true });
  }

  async #started(): Promise<this> {
    try {
      while (await this.#child.line(300_000) !== "ready");
      return this;
    } catch (cause) {
      const log = await this.log();
      await this[Symbol.asyncDispose]();
      throw new Error(`The JVM did not start. The end of its log:\n${log.slice(-3000)}`, { cause });
    }
  }
}
