// Runs an image's command as a container engine would: as its user, in a root that holds only the
// system's libraries, Deno, and the files that it is given.

import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { Child } from "../support/process.ts";
import type { Host } from "./site.ts";

/** What a Dockerfile says. */
export interface Image {
  /** The folder that holds what it copies, which becomes `/app`. */
  readonly app: string;
  /** As `uid:gid`. */
  readonly user: string;
}

/** What `docker run` or a pod adds. */
export interface Container {
  readonly host: Host;
  /** The arguments of `deno`. */
  readonly args: string[];
  readonly env?: Record<string, string>;
  /** The folder that is mounted at `/tls`, and the further group that the user is in. */
  readonly tls: string;
  readonly group: number;
  /** The lines of `/etc/hosts`, which stands in for the platform's DNS. */
  readonly hosts: string[];
}

/** The mounts exist only in the process's own mount namespace. */
const ENTER = `
  root=$1 deno=$2 app=$3 tls=$4 user=$5 group=$6
  shift 6
  for folder in usr lib lib64; do
    if [ -d /$folder ]; then mkdir $root/$folder && mount --bind -o ro /$folder $root/$folder; fi
  done
  mkdir $root/app $root/tls $root/proc $root/dev
  mkdir -m 777 $root/deno-dir
  touch $root/deno $root/dev/null $root/dev/urandom
  mount --bind -o ro "$deno" $root/deno
  mount --bind -o ro "$app" $root/app
  mount --bind -o ro "$tls" $root/tls
  mount --rbind /proc $root/proc
  for device in null urandom; do mount --bind /dev/$device $root/dev/$device; done
  exec chroot --userspec=$user --groups=$group $root /usr/bin/env -C /app /deno "$@"`;

/** Starts a container, whose root is a new folder under `parent`. */
export function startContainer(parent: string, image: Image, container: Container): Child {
  const { host, args, env, tls, group, hosts } = container;
  const root = `${mkdtempSync(`${parent}/container-`)}/root`;
  mkdirSync(`${root}/etc`, { recursive: true });
  writeFileSync(`${root}/etc/hosts`, `${hosts.join("\n")}\n`);
  writeFileSync(`${root}/etc/host.conf`, "multi on\n");
  writeFileSync(`${root}/etc/nsswitch.conf`, "hosts: files\n");
  const enter = ["unshare", "--mount", "--propagation=private", "sh", "-ec", ENTER, "sh"];
  const values = [root, Deno.execPath(), image.app, tls, image.user, `${group}`];
  return new Child("nsenter", host.namespace.enter(...enter, ...values, ...args), {
    clearEnv: true,
    env: { PATH: Deno.env.get("PATH")!, DENO_DIR: "/deno-dir", DENO_NO_UPDATE_CHECK: "1", ...env },
  });
}
