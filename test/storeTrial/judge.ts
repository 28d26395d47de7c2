/** Reads a round's record by the six rules of `docs/backends/stores.md`. Each function yields what breaks its rule. */
import { Cause } from "effect"
import type { FaultKind, Plan } from "./plan.ts"
import { stopLimitMillis } from "./processes.ts"
import type { BatchRecord, JobRecord, TrialRecord } from "./record.ts"

type Findings = Generator<string, void>

function* judgeJob({ deliveries, finished }: JobRecord, ledger: Array<string> | undefined): Findings {
  const ends = deliveries.map(({ end }) => end)
  if (ends.filter((end) => end === "counted").length > 1) yield "counted twice"
  const isCalledDone = ends.includes("counted") || ends.includes("skipped as succeeded")
  if (isCalledDone && finished === 0) yield "is called done, and its work never finished"
  if (isCalledDone && ends.includes("skipped as failed")) yield "is called both done and failed"
  if (ledger === undefined) return

  const committed = deliveries.filter(({ id }) => ledger.includes(id))
  if (committed.length > 1) yield "committed twice"
  if (isCalledDone && committed.length === 0) yield "is called done, and did not commit"
  for (const { end } of committed) {
    const admitsCommit = end === "counted" || end === "OutcomeUnknown" || end === "interrupted"
    if (!admitsCommit) yield `committed in a delivery that ended as "${end}"`
  }
}

function* judgeOutcome(
  { isOver, jobs, plan, states, summaries, verdicts }: BatchRecord,
  ledger: Array<string>
): Findings {
  const failing = plan.jobs.filter(({ work }) => work === "failsForGood").map(({ key }) => key)
  for (const { state, unfinished } of verdicts) {
    if (state !== plan.outcome) yield `ended as ${state}, not ${plan.outcome}`
    const overlooked = unfinished.filter((key) => !failing.includes(key))
    if (state !== "cancelled" && overlooked.length > 0) yield `ended before ${overlooked.join(", ")}`
  }
  const sinceOutcome = states.slice(states.indexOf(plan.outcome))
  if (states.some((state) => state !== "waiting") && sinceOutcome.some((state) => state !== plan.outcome)) {
    yield `was seen as ${Array.from(new Set(states)).join(", then ")}, and last as ${states.at(-1)}`
  }
  if (!isOver) return

  if (summaries.length === 0) yield "is done, and its finishing step never ran"
  const stepRows = ledger.filter((id) => id === `step of ${plan.name}`).length
  if (plan.transacts && stepRows !== 1) yield `is done, and its finishing step committed ${stepRows} times`

  const count = (test: (job: JobRecord) => boolean) => Array.from(jobs.values()).filter(test).length
  const committed = count(({ deliveries }) => deliveries.some(({ id }) => ledger.includes(id)))
  const counted = count(({ deliveries }) => deliveries.some(({ end }) => end === "counted"))
  const [fewest, most] = plan.transacts ? [committed, committed] : [counted, count(({ finished }) => finished > 0)]
  for (const { failed, succeeded, total } of summaries) {
    const addsUp = plan.outcome === "cancelled" || succeeded + failed === total
    const isTrue = total === jobs.size && failed === failing.length && succeeded >= fewest && succeeded <= most
    if (!addsUp || !isTrue) yield `has a summary of ${succeeded} and ${failed} of ${total}, where ${fewest} succeeded`
  }
}

function* nothingIsDoneWithoutProof(_plan: Plan, { batches, counts, ledger, waits }: TrialRecord): Findings {
  for (const [name, batch] of batches) {
    for (const finding of judgeOutcome(batch, ledger)) yield `${name} ${finding}`
    // A delivery that has not ended may have committed.
    const rows = batch.plan.transacts && batch.isOver ? ledger : undefined
    for (const [key, job] of batch.jobs) for (const finding of judgeJob(job, rows)) yield `${key} of ${name} ${finding}`
  }
  for (const { blamed, failed, primitive, unfinished } of waits) {
    const overlooked = unfinished.filter((label) => !blamed.includes(label))
    if (overlooked.length > 0) yield `${primitive} ended before ${overlooked.join(", ")}`
    const innocent = blamed.filter((label) => !failed.includes(label))
    if (innocent.length > 0) yield `${primitive} blames ${innocent.join(", ")}, whose callers saw a success`
  }
  for (const { actual, expected, primitive } of counts) {
    if (actual !== expected) yield `${primitive} is at ${actual}, not ${expected}`
  }
}

function* costIsLinear(plan: Plan, record: TrialRecord): Findings {
  const { burstStatements, connectionsUsed, endedCalls, storeStatements } = record
  if (burstStatements > 1.5 * plan.burst) yield `${plan.burst} attempts at once took ${burstStatements} statements`
  // A call is one or two requests, and waiters poll. A request is one command on Redis, and two or more statements.
  const [statements, calls] = [storeStatements - burstStatements, endedCalls - plan.burst]
  const allowance = plan.backend === "redis" ? 4 : 8
  if (statements > allowance * calls) yield `${calls} calls took ${statements} statements`

  // Each fault can cost each of the three processes all its connections twice, and an interruption can cost one.
  const perProcess = plan.backend === "redis" ? 2 : plan.poolSize
  const mostConnections = 3 * perProcess * (1 + 2 * plan.faults.length) + record.stops.length
  if (connectionsUsed > mostConnections) yield `${connectionsUsed} connections were used, of ${mostConnections}`
}

/** How long it takes to get round these is up to the store, so a lease may expire meanwhile. */
const silences: Array<FaultKind> = ["silenceBefore", "silenceAfter", "silenceOpen", "partition"]

/** No fault lasts as long as `outageLimit`. So a call may fail only where the store cannot repeat it for its caller. */
const unexcusedFailures = ({ faults }: Plan, { failedCalls }: TrialRecord) =>
  failedCalls.filter(({ name, reason }) => {
    if (reason === "LeaseLost") return faults.length < 2 && !faults.some(({ kind }) => silences.includes(kind))
    const isCallersToRepeat = ["transact", "produce in a transaction", "start"].includes(name)
    return !(isCallersToRepeat && faults.length > 0 && (reason === "Unavailable" || reason === "OutcomeUnknown"))
  })

const wasStarved = ({ crowd }: Plan, { overtakenBy }: { overtakenBy: number }) => overtakenBy >= crowd.callers

function* neitherStarves(plan: Plan, record: TrialRecord): Findings {
  if (plan.backend === "postgres" && record.mostStoreConnections > plan.poolSize / 2) {
    yield `the store used ${record.mostStoreConnections} connections at once, of a pool of ${plan.poolSize}`
  }
  for (const failure of unexcusedFailures(plan, record)) {
    if (wasStarved(plan, failure)) yield `${failure.name} failed while the application went on: ${failure.message}`
  }
}

function* everyWaitIsBounded(plan: Plan, record: TrialRecord): Findings {
  for (const { name } of record.openCalls) if (name !== "start") yield `${name} never returned`
  for (const { millis, name } of record.stops) if (millis >= stopLimitMillis) yield `${name} was not prompt`
  for (const failure of unexcusedFailures(plan, record)) {
    if (!wasStarved(plan, failure)) yield `${failure.name} did not get past the fault: ${failure.message}`
  }
}

/** The operator's layer starts as the first fault strikes. What it calls afterwards is judged like any other call. */
function* aLayerStartsOrSaysSo(_plan: Plan, { openCalls }: TrialRecord): Findings {
  for (const { name } of openCalls) if (name === "start") yield "a layer neither started nor failed"
}

function* aStoredErrorSaysWhy(_plan: Plan, { batches }: TrialRecord): Findings {
  for (const { jobs, summaries } of batches.values()) {
    for (const { cause, label = "" } of summaries.flatMap(({ failures }) => failures)) {
      const text = Cause.pretty(cause)
      const missing = (jobs.get(label)?.failures ?? []).map((all) => all.filter((message) => !text.includes(message)))
      if (!missing.some(({ length }) => length === 0)) yield `a stored error lacks ${JSON.stringify(missing.at(-1))}`
    }
  }
}

/** A round that did not do what its plan says proves nothing. */
function* theRoundRan({ faults }: Plan, { aborted, faultsStruck }: TrialRecord): Findings {
  yield* aborted
  if (faults.length > 0 && faultsStruck === 0) yield "no fault struck"
}

const rules = {
  "1. Proof": nothingIsDoneWithoutProof,
  "2. Cost": costIsLinear,
  "3. Starvation": neitherStarves,
  "4. Bounds": everyWaitIsBounded,
  "5. Start": aLayerStartsOrSaysSo,
  "6. Errors": aStoredErrorSaysWhy,
  "The round": theRoundRan
}

export const judge = (plan: Plan, record: TrialRecord): Array<string> => {
  const findings = Object.entries(rules).flatMap(([rule, find]) =>
    Array.from(find(plan, record), (finding) => `${rule}: ${finding}`)
  )
  return Array.from(new Set(findings))
}
