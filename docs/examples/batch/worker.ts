// A worker process. It could run on any machine that can reach Redis and the files.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Effect } from "effect"
import { onRedis, work } from "./jobs.ts"

NodeRuntime.runMain(Effect.provide(work, [onRedis(process.env.REDIS_URL!, process.argv[2]!), NodeFileSystem.layer]))
