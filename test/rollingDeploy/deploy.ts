import { fork } from "node:child_process"
import { once } from "node:events"
import { rmSync } from "node:fs"
import { join } from "node:path"
import { beforeAll } from "vitest"
import { buildBundles } from "../support/bundles.ts"
import { buildRelease } from "../support/release.ts"
import { commands } from "./commands.ts"

export type Side = "released" | "current"

type Commands = { [Name in keyof typeof commands]: (...args: Parameters<(typeof commands)[Name]>) => Promise<any> }

export type Deployed = Commands & { readonly kill: () => void }

const startProcess = async (program: string, address: string, options: object): Promise<Deployed> => {
  const child = fork(program, [JSON.stringify({ address, options })], { execArgv: [], serialization: "advanced" })
  const died = once(child, "exit").then(([code]) => Promise.reject(new Error(`The process ended with code ${code}`)))
  await Promise.race([once(child, "message"), died])

  const replies = new Map<number, (reply: { value?: unknown; error?: string }) => void>()
  child.on("message", (reply: any) => replies.get(reply.id)?.(reply))
  const send = (command: string, args: Array<unknown>) =>
    new Promise((resolve, reject) => {
      const id = replies.size
      replies.set(id, ({ error, value }) => (error === undefined ? resolve(value) : reject(new Error(error))))
      child.send({ id, command, args })
    })
  const remote = Object.keys(commands).map((name) => [name, (...args) => send(name, args)])
  return { ...Object.fromEntries(remote), kill: () => child.kill("SIGKILL") }
}

/** Bundles one program with version 1.1.0 and with the source. Yields the function that starts either as a process. */
export const useBothVersions = () => {
  const folders = { released: "", current: "" }
  beforeAll(async () => {
    const release = buildRelease("1.1.0")
    folders.released = await buildBundles(["test/rollingDeploy/deployed.ts"], release.dist)
    folders.current = await buildBundles(["test/rollingDeploy/deployed.ts"])
    release.remove()
    return () => Object.values(folders).forEach((folder) => rmSync(folder, { recursive: true, force: true }))
  })
  return (side: Side, address: string, options: object) =>
    startProcess(join(folders[side], "deployed.mjs"), address, options)
}
