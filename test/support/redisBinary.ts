import { execFileSync, spawnSync } from "node:child_process"
import { existsSync, mkdirSync, readdirSync, rmSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { root } from "./root.ts"

const cache = join(root, "node_modules/.cache/redis")
const unpacked = join(cache, "root")
const libraries = join(unpacked, "usr/lib")

const candidates = () => [
  { command: "redis-server", env: {} },
  {
    command: join(unpacked, "redis-server"),
    env: {
      LD_LIBRARY_PATH: existsSync(libraries)
        ? readdirSync(libraries)
            .map((name) => join(libraries, name))
            .join(":")
        : ""
    }
  }
]

const working = () =>
  candidates().find(
    ({ command, env }) => spawnSync(command, ["--version"], { env: { ...process.env, ...env } }).status === 0
  )

/** Unpacks the distribution's package. It needs no root, and changes nothing outside the cache. */
const unpack = () => {
  rmSync(cache, { recursive: true, force: true })
  for (const folder of ["lists/partial", "archives/partial"]) mkdirSync(join(cache, folder), { recursive: true })
  const run = (command, ...args) =>
    execFileSync(command, args, { cwd: cache, encoding: "utf8", stdio: "pipe", env: { ...process.env, LC_ALL: "C" } })
  const options = [`-oDir::State::Lists=${cache}/lists`, `-oDir::Cache=${cache}`, "-oDebug::NoLocking=1"]
  run("apt-get", ...options, "update")
  const needed = Array.from(
    run("apt-cache", ...options, "depends", "redis-tools").matchAll(/Depends: (l(?:ib|ua)\S+)/g)
  )
    .map(([, name]) => name)
    .filter((name) => !spawnSync("dpkg", ["-s", name], { encoding: "utf8" }).stdout.includes("install ok installed"))
  run("apt-get", ...options, "download", "redis-tools", ...needed)
  for (const file of readdirSync(cache)) if (file.endsWith(".deb")) run("dpkg", "-x", file, unpacked)
  // This program is the server when it is started under that name.
  symlinkSync("usr/bin/redis-check-rdb", join(unpacked, "redis-server"))
}

/** The `redis-server` on the PATH, or else the one of Debian or Ubuntu. Throws if there is neither. */
export const findRedis = () => {
  let cause
  try {
    if (working() === undefined) unpack()
  } catch (error) {
    cause = error
  }
  const found = working()
  if (found !== undefined) return found
  throw new Error(
    "No redis-server was found. Install Redis (brew install redis, dnf install redis) and put it on the PATH.",
    { cause }
  )
}
