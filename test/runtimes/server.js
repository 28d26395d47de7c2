// Node, Bun and Deno. The process must end by itself.
import { isMainThread, Worker, workerData } from "node:worker_threads"
import { check, party } from "./checks.js"

if (isMainThread) {
  await check((data) => new Worker(new URL(import.meta.url), { workerData: data }))
  console.log("passed")
} else {
  await party(workerData)
}
