/** Everything that a seed decides about one round. The timing of real servers decides the rest. */
import { Effect, Random } from "effect"
import { faults as faultsAtStatement } from "../support/proxyConnection.ts"

export type Backend = "postgres" | "redis" | "sqlite"

/** `network.ts` has what each does. */
export const faultKinds = [
  ...faultsAtStatement,
  "dropAll",
  "outage",
  "silenceOpen",
  "partition",
  "stall",
  "move"
] as const
export type FaultKind = (typeof faultKinds)[number]

export interface FaultPlan {
  readonly kind: FaultKind
  /** The fault is armed once this many calls have ended. It lets `skip` statements like `at` pass, and strikes the next. */
  readonly afterCalls: number
  readonly at: RegExp
  readonly skip: number
}

export interface JobPlan {
  readonly key: string
  readonly work: "succeeds" | "failsOnce" | "failsForGood" | "addsChild"
  readonly workMillis: number
  /** Whether the queue delivers it to both workers at once. */
  readonly isDuplicated: boolean
  /** The first delivery is interrupted after this long. */
  readonly firstTimeoutMillis: number | undefined
}

export interface BatchPlan {
  readonly name: string
  readonly jobs: ReadonlyArray<JobPlan>
  readonly outcome: "released" | "failed" | "cancelled"
  /** Whether its producer, its jobs and its finishing step run in transactions. */
  readonly transacts: boolean
  readonly step: "succeeds" | "failsOnce" | "removesBatch"
}

export interface Plan {
  readonly backend: Backend
  readonly seed: number
  readonly delayMillis: number
  readonly poolSize: number
  /** How many attempts start at once, before the faults and the rest of the load. */
  readonly burst: number
  readonly batches: ReadonlyArray<BatchPlan>
  /** How many pieces of work each counting primitive gets. */
  readonly pieces: number
  readonly latchFails: boolean
  /** The application's own transactions, in each worker: `callers` at once, one after another. */
  readonly crowd: { readonly callers: number; readonly holdMillis: number }
  readonly faults: ReadonlyArray<FaultPlan>
  readonly closesInSilence: boolean
}

export const leaseMillis = 6000

export const upTo = (length: number) => Array.from({ length }, (_, index) => index)

/** Seeds below this have one fault, each of another kind, and a light load. */
export const lightSeeds = faultKinds.length

export const planOf = (backend: Backend, seed: number): Plan => {
  const random = Effect.runSync(
    Random.withSeed(
      Random.Random.useSync((service) => service),
      seed
    )
  )
  const below = (bound: number) => Math.floor(random.nextDoubleUnsafe() * bound)
  const oneOf = <const A>(...choices: Array<A>) => choices[below(choices.length)]
  const isLight = seed < lightSeeds

  const planJob = (index: number, outcome: BatchPlan["outcome"]): JobPlan => {
    const unusual = outcome === "cancelled" ? "failsOnce" : oneOf("failsOnce", "addsChild")
    const mustFail = outcome === "failed" && index % 8 === 0
    return {
      key: `job ${index}`,
      work: mustFail ? "failsForGood" : oneOf("succeeds", "succeeds", unusual),
      workMillis: oneOf(0, 0, 5, 40),
      isDuplicated: below(4) === 0,
      firstTimeoutMillis: below(6) === 0 ? below(100) : undefined
    }
  }
  const planBatch = (index: number): BatchPlan => {
    const outcome = oneOf("released", "released", "failed", "cancelled")
    const transacts = backend !== "redis" && index % 2 === 0
    return {
      name: `batch ${index}`,
      jobs: upTo(isLight ? 16 : oneOf(3, 24, 60)).map((job) => planJob(job, outcome)),
      outcome,
      transacts,
      step: oneOf("succeeds", "failsOnce", transacts ? "removesBatch" : "succeeds")
    }
  }
  const batches = upTo(isLight ? 3 : 6).map(planBatch)
  const pieces = isLight ? 16 : 40

  const fewestCalls = batches.flatMap(({ jobs }) => jobs).length + 3 * pieces
  const planFault = (kind: FaultKind): FaultPlan => {
    const atCommit = backend === "postgres" && below(3) === 0
    return { kind, afterCalls: below(0.8 * fewestCalls), at: atCommit ? /^COMMIT/ : /^/, skip: below(atCommit ? 2 : 6) }
  }
  const laterKinds = upTo(isLight ? 0 : below(4)).map(() => oneOf(...faultKinds.filter((kind) => kind !== "move")))
  const kinds = backend === "sqlite" ? [] : [faultKinds[seed % faultKinds.length], ...laterKinds]

  const poolSize = backend === "sqlite" ? 1 : oneOf(4, 6, 10)
  return {
    backend,
    seed,
    delayMillis: isLight ? oneOf(0, 2, 5) : oneOf(0, 5, 25),
    poolSize,
    burst: isLight ? 100 : oneOf(100, 200, 400),
    batches,
    pieces,
    latchFails: below(3) === 0,
    crowd: { callers: 4 * poolSize, holdMillis: isLight ? 30 : oneOf(20, 60, 500) },
    faults: kinds.map(planFault),
    closesInSilence: backend !== "sqlite" && below(2) === 0
  }
}

export const describePlan = ({ backend, closesInSilence, crowd, delayMillis, faults, poolSize, seed }: Plan) => {
  const distance = backend === "sqlite" ? [] : [`${delayMillis} ms away`]
  const load = backend === "redis" ? [] : [`pool of ${poolSize}`, `transactions of ${crowd.holdMillis} ms`]
  const closing = closesInSilence ? ["closed in silence"] : []
  return `${backend} ${seed} (${[...distance, ...load, ...faults.map(({ kind }) => kind), ...closing].join(", ")})`
}
