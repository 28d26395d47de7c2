// Another process for the tests of batches: batchPeer.ts <url> <store options> <role> <subject>
import * as Effect from "effect/Effect"
import { storeAt } from "../../support/redis.ts"
import { batchPeer } from "../batch/peer.ts"

const [url, options, role, subject] = process.argv.slice(2)
await Effect.runPromise(
  Effect.provide(batchPeer(role, subject), storeAt(url, JSON.parse(options))) as Effect.Effect<void>
)
