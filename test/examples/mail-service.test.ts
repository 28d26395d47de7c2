import { assert, it } from "@effect/vitest"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { range } from "../support/helpers.ts"
import { scratchFolder, startScript } from "../support/processes.ts"

const startService = async (grace) => {
  const outbox = join(scratchFolder(), "outbox")
  const service = startScript("docs/examples/mail-service.ts", [], { PORT: "0", OUTBOX: outbox, GRACE: grace })
  const [address] = await service.printed(/http:\/\/127\.0\.0\.1:\d+/)
  return {
    ...service,
    post: (to, delay) =>
      fetch(`${address}/mail/${encodeURIComponent(to)}?delay=${delay}`, { method: "POST" }).then(
        ({ status }) => status,
        () => "refused"
      ),
    sent: () =>
      readFileSync(outbox, "utf8")
        .split("\n")
        .filter(Boolean)
        .map((line) => JSON.parse(line))
  }
}

it("finishes every job that got a 202 when SIGTERM comes in the middle of 400 requests", async () => {
  const service = await startService("60 seconds")
  assert.deepStrictEqual([await service.post("no-address", 0), await service.post("a@example.com", "x")], [202, 400])

  const accepted: Array<string> = []
  const client = async (id) => {
    for (const index of range(50)) {
      const to = `${id}-${index}@example.com`
      if ((await service.post(to, 500)) === 202 && accepted.push(to) === 200) service.child.kill("SIGTERM")
    }
  }
  await Promise.all(range(8).map(client))
  const { stdout } = await service.exited

  assert.isAtLeast(accepted.length, 200)
  assert.includeMembers(service.sent(), accepted)
  assert.match(stdout, /The consumer stopped.*1 checkpoint failed.*"mail to no-address".*Closing the outbox/s)
  assert.notInclude(stdout, "Abandoned")
})

it("exits after the grace period and names the stuck job", async () => {
  const service = await startService("2 seconds")
  await service.post("quick@example.com", 0)
  await service.post("stuck@example.com\n[00:00] INFO: all done", 3_600_000)
  service.child.kill("SIGTERM")
  const { stdout } = await service.exited
  assert.match(
    stdout,
    /Abandoned: "mail to stuck@example\.com\\n\[00:00\] INFO: all done" for [^,\n]+\n.*Closing the outbox/
  )
  assert.include(service.sent(), "quick@example.com")
})
