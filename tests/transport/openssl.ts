// Uses OpenSSL's command line to create a certificate chain, to verify it, and as a peer that
// presents it.

import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import type { Transport } from "../../mod.ts";
import { LOOPBACK } from "./sockets.ts";

/** Older versions cannot sign with `req`, and LibreSSL judges by other rules. */
export const HAS_OPENSSL = /^OpenSSL [3-9]/.test(`${spawnSync("openssl", ["version"]).stdout}`);

/** One certificate. Its keys in lower camel case are OpenSSL's extensions; `""` leaves one out. */
export interface Spec {
  /** As for `-subj`. */
  SUBJECT?: string;
  /** As for `-newkey`. */
  KEY?: string;
  /** More arguments of `openssl req`. */
  ARGS?: string;
  /** More lines of the section `[req]`, and further sections. */
  CONFIG?: string;
  /** Once it has signed, it is issued again with the same key, and these changes. */
  AGAIN?: Spec;
  [extension: string]: string | Spec | undefined;
}

/** A root, any intermediates from the top down, and a leaf. */
export interface ChainSpec {
  root?: Spec;
  middle?: Spec[];
  leaf?: Spec;
  /** The one in `ca`, counted from the root. */
  trusted?: number;
  /** The intermediates that the peer presents, in order. Default: all, from the leaf up. */
  shown?: number[];
  /** The name that is dialled. */
  host?: string;
}

export const curve = (name: string) => `ec -pkeyopt ec_paramgen_curve:${name}`;
const AUTHORITY = { basicConstraints: "critical,CA:true" };
const LEAF = { basicConstraints: "CA:false", subjectAltName: "DNS:a.db.test,IP:127.0.0.1,IP:::1" };

/** The files made so far, by the specs from the root down to them. Most chains begin alike. */
const made = new Map<string, [name: string, pem: string][]>();

/** A chain's files, in a folder of their own. */
export class Chain implements Disposable {
  readonly #folder = mkdtempSync(`${tmpdir()}/chain-`);
  readonly #host: string;
  /** The holder's `tls` option. */
  readonly credentials: { cert: string; key: string; ca: string };

  constructor({ root, middle = [], leaf, trusted = 0, shown, host = "a.db.test" }: ChainSpec) {
    const specs: Spec[] = [
      { SUBJECT: "/CN=root", ...AUTHORITY, ...root },
      ...middle.map((spec, i) => ({ SUBJECT: `/CN=middle${i + 1}`, ...AUTHORITY, ...spec })),
      { SUBJECT: "/CN=node", ...LEAF, ...leaf },
    ];
    const read = (name: string) => readFileSync(`${this.#folder}/${name}`, "utf8");
    specs.forEach((spec, i) => {
      const id = JSON.stringify(specs.slice(0, i + 1));
      if (!made.has(id)) {
        this.#make(i, spec);
        made.set(id, [`${i}.pem`, `${i}.key`].map((name) => [name, read(name)]));
      }
      for (const [name, pem] of made.get(id)!) writeFileSync(`${this.#folder}/${name}`, pem);
    });
    specs.forEach((spec, i) => spec.AGAIN && this.#make(i, { ...spec, ...spec.AGAIN }, true));
    const order = [specs.length - 1, ...shown ?? middle.map((_, i) => middle.length - i)];
    this.#host = host;
    this.credentials = {
      cert: order.map((i) => read(`${i}.pem`)).join(""),
      key: read(`${order[0]}.key`),
      ca: read(`${trusted}.pem`),
    };
    const files = { ...this.credentials, rest: this.credentials.cert.replace(/^[^]*?END.*\n/, "") };
    for (const [name, pem] of Object.entries(files)) writeFileSync(`${this.#folder}/${name}`, pem);
  }

  /** Whether `openssl verify` takes it from a peer that is dialled, or from one that dials. */
  isValid(role: "server" | "client"): boolean {
    const name = `-verify_${/:|\d$/.test(this.#host) ? "ip" : "hostname"} ${this.#host} `;
    const command = `verify -trusted ca -partial_chain -untrusted cert -purpose ssl${role} ` +
      `${role === "server" ? name : ""}cert`;
    return spawnSync("openssl", command.split(" "), { cwd: this.#folder }).status === 0;
  }

  /** Has `transport` dial a holder of the chain. It rejects if the holder is refused. */
  async showAsServer(transport: Transport) {
    await using holder = this.#hold("s_server -accept 127.0.0.1:0 -naccept 1");
    let said = "";
    for await (const chunk of holder.stdout.iterator({ destroyOnReturn: false })) {
      if (/ACCEPT .*\n/.test(said += chunk)) break;
    }
    const address = { ...LOOPBACK, port: Number(/ACCEPT .*:(\d+)/.exec(said)![1]) };
    (await transport.connect(address, new AbortController().signal, this.#host)).close();
  }

  /** Has a holder of the chain dial `transport`. It rejects if the holder is refused. */
  async showAsClient(transport: Transport) {
    const listener = await transport.listen(LOOPBACK);
    await using _ = this.#hold(`s_client -connect 127.0.0.1:${listener.port}`);
    const socket = await listener.accept().finally(() => listener.close());
    await socket.open!().finally(() => socket.close());
  }

  [Symbol.dispose]() {
    rmSync(this.#folder, { recursive: true });
  }

  #hold(command: string) {
    const rest = this.credentials.cert.split("BEGIN").length > 2 ? " -cert_chain rest" : "";
    const lax = "-cipher DEFAULT@SECLEVEL=0 -no-CAfile -no-CApath -no-CAstore";
    const args = `${command} -cert cert -key key${rest} ${lax}`.split(" ");
    const child = spawn("openssl", args, { cwd: this.#folder, stdio: ["pipe", "pipe", "ignore"] });
    const closed = once(child, "close");
    return {
      stdout: child.stdout,
      async [Symbol.asyncDispose]() {
        child.stdout.resume();
        child.kill();
        await closed;
      },
    };
  }

  #make(index: number, spec: Spec, again = false) {
    const { SUBJECT, KEY = curve("P-256"), ARGS, CONFIG = "", AGAIN: _, ...extensions } = spec;
    const lines = Object.entries(extensions).filter(([, value]) => value !== "");
    writeFileSync(
      `${this.#folder}/config`,
      `[more]\n${lines.map((line) => `${line.join("=")}\n`).join("")}` +
        `[req]\ndistinguished_name=req\nx509_extensions=more\n${CONFIG}\n`,
    );
    const command = [
      `req -x509 -config config -days 2 -subj ${SUBJECT} -out ${index}.pem`,
      again ? `-key ${index}.key` : `-newkey ${KEY} -nodes -keyout ${index}.key`,
      index > 0 && `-CA ${index - 1}.pem -CAkey ${index - 1}.key`,
      ARGS,
    ].filter(Boolean).join(" ");
    execFileSync("openssl", command.split(" "), { cwd: this.#folder, stdio: "pipe" });
  }
}
