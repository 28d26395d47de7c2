/** Lists a batch's jobs, for `batch.jobs` and for the copy that `openRetry` makes. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { StoreError } from "../../Errors.ts"
import { checkOptions, show } from "../input.ts"
import type { JobPage, ListedJob } from "../store/batchProtocol.ts"
import type { Session } from "../store/session.ts"
import { storeError } from "../store/storeErrors.ts"
import type { JobsOptions, JobState } from "./plainTypes.ts"
import { readerOf } from "./reading.ts"

/** The `from` of a batch's first page. */
const firstPage = ""

/** One reading of all of a batch's jobs. */
export class Listing {
  readonly #session: Session
  /** A store can give a job twice, so the listing keeps every key. */
  readonly #listedKeys = new Set<string>()
  /** How many jobs the batch had when the listing began. */
  #total: number | undefined
  /** How many jobs had been listed when the present pass over the pages began. */
  #listedBeforePass = 0
  /** The `from` of the next page. There is none once the listing is complete. */
  #from: string | undefined = firstPage

  constructor(handleSession: Session) {
    this.#session = readerOf(handleSession)
  }

  get isComplete(): boolean {
    return this.#from === undefined
  }

  /** The jobs of the next page that have not been listed before. There may be none. */
  readPage(): Effect.Effect<Array<ListedJob>, StoreError> {
    return Effect.gen({ self: this }, function* () {
      const counting = this.#total === undefined ? this.#submitCount() : Effect.succeed(this.#total)
      const reading = this.#session.submit(["jobs", this.#from ?? firstPage])
      const total = yield* counting
      const page = yield* reading
      const jobs = this.#dropRepeats(page)
      this.#from = page.next ?? (yield* this.#endPass(total))
      return jobs
    })
  }

  #submitCount(): Effect.Effect<number, StoreError> {
    return this.#session.submit(["progress"], ({ total }) => {
      this.#total = total
      return total
    })
  }

  #dropRepeats({ jobs }: JobPage): Array<ListedJob> {
    const fresh: Array<ListedJob> = []
    for (const job of jobs) {
      if (this.#listedKeys.has(job.key)) continue
      this.#listedKeys.add(job.key)
      fresh.push(job)
    }
    return fresh
  }

  /**
   * Yields where to go on after the last page. A Redis cursor means nothing to the server that takes over in a
   * failover, so a pass can skip jobs. Another pass then finds them.
   */
  #endPass(total: number): Effect.Effect<string | undefined, StoreError> {
    const listed = this.#listedKeys.size
    if (listed >= total) return Effect.undefined
    if (listed === this.#listedBeforePass) {
      return storeError("Corrupt", this.#session.target.title, `it counts ${total} jobs, and lists only ${listed}`)
    }
    this.#listedBeforePass = listed
    return Effect.succeed(firstPage)
  }
}

const allStates: ReadonlyArray<JobState> = ["open", "succeeded", "failed", "cancelled"]

const checkStates = (options: JobsOptions | undefined): ReadonlyArray<JobState> => {
  const wanted = checkOptions(options)?.state ?? allStates
  const states = [wanted].flat()
  if (states.every((state) => allStates.includes(state))) return states
  throw new RangeError(`jobs: state must be one or more of ${allStates.map(show).join(", ")}, got ${show(wanted)}`)
}

/** The jobs that `options` asks for. `present` turns a page of stored jobs into the stream's elements. */
export const listJobs = <J>(
  handleSession: Session,
  options: JobsOptions | undefined,
  present: (jobs: ReadonlyArray<ListedJob>) => Effect.Effect<ReadonlyArray<J>, StoreError>
): Stream.Stream<J, StoreError> =>
  Stream.suspend(() => {
    const states = checkStates(options)
    const readPage = Effect.fnUntraced(function* (listing: Listing) {
      const jobs = yield* listing.readPage()
      const presented = yield* present(jobs.filter(({ state }) => states.includes(state)))
      return [presented, listing.isComplete ? Option.none() : Option.some(listing)] as const
    })
    return Stream.paginate(new Listing(handleSession), readPage)
  })
