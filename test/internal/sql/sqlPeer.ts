// Another process for the tests: sqlPeer.ts <address> <store options> <job> [name] [input]
import * as Effect from "effect/Effect"
import { sqlStoreAt } from "../../support/sql.ts"
import { batchPeer } from "../batch/peer.ts"
import { peerJobs } from "../store/peerJobs.ts"
import { sqlJobs } from "./sqlJobs.ts"

const [address, options, job, name, input] = process.argv.slice(2)
const jobs = {
  ...peerJobs(name, input),
  ...sqlJobs(JSON.parse(options).prefix, name, input),
  batch: () => batchPeer(name, input)
}

await Effect.runPromise(
  Effect.provide(Effect.scoped(jobs[job]()), sqlStoreAt(address, JSON.parse(options))) as Effect.Effect<void>
)
