import * as Effect from "effect/Effect"
import * as Threads from "effect-barriers/Threads"
import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { join } from "node:path"
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads"
import { simulate } from "../../docs/examples/heat/simulate.ts"
import { compare, line, quantile, ratio } from "./harness.ts"

const rounds = 10_000

/** Each way to meet. Both threads call it once, then run the result for each turn. */
const meetings = {
  "effect-barriers": ({ handle }) => {
    const barrier: any = Effect.runSync(Threads.attach(handle))
    return () =>
      Effect.runPromise(
        Effect.gen(function* () {
          for (let i = 0; i < rounds; i++) yield* barrier.wait
        })
      )
  },
  "postMessage round trip": ({ port }) => {
    if (!isMainThread) port.on("message", (message) => port.postMessage(message))
    return () =>
      new Promise<void>((resolve) => {
        if (!isMainThread) return resolve()
        const next = (left) => {
          if (left > 0) return port.postMessage(left - 1)
          port.off("message", next)
          resolve()
        }
        port.on("message", next)
        next(rounds)
      })
  },
  "bare Atomics, spinning": ({ words }) => {
    let target = 0
    return () => {
      for (let i = 0; i < rounds; i++) {
        target += 2
        Atomics.add(words, 0, 1)
        while (Atomics.load(words, 0) < target);
      }
    }
  }
}

const prepare = (shared) => Object.entries(meetings).map(([name, meeting]) => [name, meeting(shared)] as const)

if (!isMainThread && workerData?.port !== undefined) {
  const turns = Object.fromEntries(prepare(workerData))
  parentPort!.on("message", (name) => turns[name]())
  parentPort!.postMessage("ready")
}

const barrierRounds = async () => {
  const handle = Effect.runSync(Effect.flatMap(Threads.barrier(2), Threads.share))
  const words = new Int32Array(new SharedArrayBuffer(4))
  const { port1, port2 } = new MessageChannel()
  const worker = new Worker(import.meta.filename, { workerData: { handle, words, port: port2 }, transferList: [port2] })
  await once(worker, "message")
  const ours = prepare({ handle, words, port: port1 }).map(([name, turn]) => [
    name,
    () => () => {
      worker.postMessage(name)
      return turn()
    }
  ])

  const multithreading = await import("multithreading")
  const { Barrier, move, spawn } = multithreading
  const theirs = () => async () => {
    const barrier = new Barrier(2)
    const other = spawn(move(barrier, rounds), async (shared, count) => {
      for (let i = 0; i < count; i++) await shared.wait()
    })
    for (let i = 0; i < rounds; i++) await barrier.wait()
    await other.join()
  }
  await compare(`${rounds} barrier rounds on two threads`, { ...Object.fromEntries(ours), multithreading: theirs })
  multithreading.shutdown()
  await worker.terminate()
}

const heat = async () => {
  const [one, two] = [[], []] as Array<Array<number>>
  for (let turn = 0; turn < 9; turn++) {
    for (const [threads, millis] of [
      [1, one],
      [2, two]
    ] as const) {
      millis.push((await Effect.runPromise(simulate(2048, 150, threads))).millis)
    }
  }
  console.log("heat diffusion, 2048 by 2048, 150 steps")
  line("two threads", two)
  line("one thread", one, ratio(one, two))
}

/** Each run has a process of its own, since a peak of memory cannot be reset. */
const poolMemory = () => {
  const jobs = 100_000
  const peakOf = (primitives: string) => {
    const args = [
      "--conditions=effect-barriers-source",
      join(import.meta.dirname, "poolJobs.ts"),
      primitives,
      `${jobs}`
    ]
    return Number(execFileSync(process.execPath, args, { encoding: "utf8" }))
  }
  const peaks = { one: [] as Array<number>, each: [] as Array<number> }
  for (let turn = 0; turn < Number(process.env.BENCH_TURNS ?? 3); turn++) {
    peaks.one.push(peakOf("one"))
    peaks.each.push(peakOf("each"))
  }
  const megabytes = (values) => `${(quantile(values, 0.5) / 1e6).toFixed(0).padStart(9)} MB`
  console.log(`peak resident memory of ${jobs} supervised jobs on Piscina`)
  console.log(`  ${"one WaitGroup".padEnd(36)}${megabytes(peaks.one)}`)
  console.log(`  ${"a WaitGroup for each job".padEnd(36)}${megabytes(peaks.each)}   ${ratio(peaks.each, peaks.one)}`)
}

export const benchmarks = { barrierRounds, heat, poolMemory }
