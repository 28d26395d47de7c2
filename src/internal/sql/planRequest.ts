/** Runs the engine on a name as it is now, and writes what that changed. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Rules } from "../rules/rules.ts"
import { notHalted } from "../rules/tally.ts"
import { never, topicHint } from "../store/batchProtocol.ts"
import { serve } from "../engine/serve.ts"
import type { Journal, State } from "../engine/storage.ts"
import { lookRequest, type Reply, type Request, type Undelivered } from "../store/protocol.ts"
import type { Run } from "./database.ts"
import { encodeText, rangeOf } from "./rowFormat.ts"
import { refusal } from "./sqlErrors.ts"
import { type Changes, idsFor, SqlStorage } from "./sqlStorage.ts"
import { type Dialect, format, noteLimit, uncounted } from "./statements.ts"

export interface Engine {
  readonly dialect: Dialect
  readonly rulesOf: (kind: string) => Rules
}

export interface Write {
  readonly name: string
  readonly state: State
  readonly changes: Changes
  /** The name's row: its instance, the revision that was read, then its new state, expiry and next look. */
  readonly row: readonly [string, number, string, number, number | null]
  readonly hints: ReadonlyArray<string>
  readonly isNew: boolean
  /** The instance that gives up the name: this one if it is removed, or one that has expired. */
  readonly retired: string | undefined
  readonly gate: "createGate" | "stopGate" | "removeGate" | undefined
}

export interface Draft {
  /** There is none if the draft only works off a backlog of uncounted rows, and the request is still to be served. */
  readonly reply: Reply | undefined
  readonly write?: Write | undefined
  /** If it was read in several statements, the instance and the revision that must not have changed between them. */
  readonly check?: readonly [string, number] | undefined
}

/** An expiry is stored this much later than it is due, so that a poll seldom has to put it off. */
const slackFor = (retentionMillis: number): number => Math.min(60_000, retentionMillis / 10)

/** What a poll moves although nothing has happened. The name's row has columns for both. */
const essence = (state: State): string =>
  JSON.stringify({ ...state, expiresAt: 0, batch: state.batch && { ...state.batch, lookAt: 0 } })

const gateOf = (state: State | undefined): Write["gate"] =>
  state?.batch && (state.batch.isShut ? "removeGate" : state.tally.halt === notHalted ? "createGate" : "stopGate")

/** `shut` is told the instance. Without it, uncounted rows are left alone, and the batch cannot end. */
export const draft: (
  engine: Engine,
  run: Run,
  request: Request,
  sentAt: number,
  shut?: (instance: string) => Journal["closeFence"],
  guess?: string
) => Effect.Effect<Draft, SqlError | Undelivered> = Effect.fnUntraced(function* (
  engine,
  run,
  request,
  sentAt,
  shut,
  guess = request.instance
) {
  const [first] = request.operations
  // These two leave the batch's next look as it is, so they must not be what ends it.
  const counts =
    shut !== undefined && request.expects !== "primitive" && first![0] !== "instance" && first![0] !== "remove"
  const asked = guess === "" ? [] : idsFor(guess, request)
  const noted = counts ? uncounted + guess : null
  const loaded = yield* run("load", encodeText(request.name), JSON.stringify(asked), noted)
  const own = loaded.find((row) => row[2] === null && !String(row[0]).includes("/"))!
  const [found, , , text] = own as ReadonlyArray<string | null>
  const [, now, , , version, revision, expiresAt, lookAt] = own.map((cell) => Number(cell ?? never)) as Array<number>
  if (found !== null && version !== format) return { reply: { refusal: "UnsupportedFormat", detail: `${version}` } }
  const isLive = found !== null && expiresAt! > now!
  if (isLive && request.instance === "" && found !== guess)
    return yield* draft(engine, run, request, sentAt, shut, found!)

  const instance = isLive ? found! : first![0] === "join" ? first![1].instance : ""
  const stored = isLive ? (JSON.parse(text!) as State) : undefined
  const [before, gate, wasDueAt] = [stored && essence(stored), gateOf(stored), stored?.expiresAt]
  const notes = instance === guess && isLive ? loaded.filter((row) => row !== own && row[4] !== null) : []
  const isBacklog = notes.length === noteLimit
  const storage = new SqlStorage(
    instance,
    stored,
    (...args) => Effect.mapError(run(...args), (error) => refusal(engine.dialect, error)),
    counts && !isBacklog ? shut(instance) : Effect.succeed(false)
  )
  storage.learn(
    asked,
    loaded.filter((row) => row !== own && row[4] === null)
  )
  // A backlog is counted before any deadline is acted on. One note is left, by which `due` finds the batch meanwhile.
  storage.learnNotes(notes.slice(0, noteLimit - 1))
  const serving: Request = isBacklog ? { ...lookRequest(request.name), operations: [["instance"]] } : request
  const served = yield* serve(storage, engine.rulesOf, serving, sentAt, now!)
  const reply = isBacklog ? undefined : served.reply
  const check = storage.hasReadMore ? ([instance, revision!] as const) : undefined
  if (served._tag === "Refused") return { reply, check }
  const { state } = served

  const slack = slackFor(state.meta.batch?.retentionMillis ?? request.retentionMillis)
  const early = expiresAt! - state.expiresAt
  const keepsExpiry = isLive && (state.expiresAt === wasDueAt || (early >= 0 && early <= slack))
  // A look that comes too early only costs a request, and puts the next one right.
  const [wanted, planned] = [state.batch?.lookAt ?? never, isLive ? lookAt! : never]
  const nextLook = wanted < planned || wanted === never || planned <= now! ? wanted : planned
  const changes = storage.changes()
  const isSame = keepsExpiry && nextLook === planned && before === essence(state) && !storage.isRemoved
  if (isSame && Object.values(changes).every(({ length }) => length === 0)) return { reply, check }

  const expiry = keepsExpiry ? expiresAt! : state.expiresAt + slack
  const write: Write = {
    name: request.name,
    state,
    changes,
    row: [instance, isLive ? revision! : 0, JSON.stringify(state), expiry, nextLook === never ? null : nextLook],
    hints: [
      ...(served.isUrgent && isLive ? [`${instance} ${serving.session}`] : []),
      ...(nextLook <= now! && (planned > now! || gateOf(state) !== gate) ? [topicHint(state.meta.batch!.topic!)] : [])
    ],
    isNew: !isLive,
    retired: storage.isRemoved ? instance : isLive ? undefined : (found ?? undefined),
    gate: gateOf(state) === gate ? undefined : gateOf(state)
  }
  return { reply, write }
})

/** Whether PostgreSQL can take it in one statement, and so without a transaction. */
export const isSimple = ({ changes, gate, isNew, retired }: Write): boolean =>
  !isNew && retired === undefined && gate === undefined && changes.cleared.length === 0

const retire = (run: Run, instance: string): Effect.Effect<unknown, SqlError> =>
  Effect.forEach(["retire", "stopGate", "removeGate"] as const, (statement) => run(statement, instance))

/** `false` if another transaction came first, and nothing was written. Each hint is sent after `sender`. */
export const commit = Effect.fnUntraced(function* (
  { dialect }: Engine,
  run: Run,
  { changes, gate, hints, isNew, name, retired, row, state }: Write,
  isLocked: boolean,
  sender: string
): Effect.fn.Return<boolean, SqlError> {
  const [instance] = row
  if (isNew) {
    if (retired !== undefined) yield* retire(run, retired)
    const topic = state.meta.batch?.topic
    const created = yield* run("create", instance, encodeText(name), topic === undefined ? null : encodeText(topic))
    if (created.length === 0) return false
  }
  for (const stem of changes.cleared) yield* run("clear", ...rangeOf(stem))
  const lists = [changes.removed, changes.put, changes.inserted, hints.map((hint) => `${sender} ${hint}`)]
  const json = lists.map((list) => JSON.stringify(list))
  if (dialect === "pg") {
    if ((yield* run("write", ...row, ...json, `${isLocked}`)).length === 0) return false
  } else {
    yield* run("update", ...row)
    for (const [at, statement] of (["remove", "put", "insert", "addHints"] as const).entries()) {
      if (lists[at]!.length > 0) yield* run(statement, json[at]!)
    }
    if (hints.length > 0) yield* run("trimHints")
  }
  if (retired === instance) yield* retire(run, instance)
  else if (gate !== undefined) yield* run(gate, instance)
  return true
})
