/**
 * The operation `jobs`, which lists the open jobs and then the settled ones. While the open jobs are listed, a page's
 * `from` is `open:<above>:<upTo>`, with the two fields of an `Orders`. After that, `from` is `settled:` followed by the
 * `from` for `Storage.listPage`.
 */
import { messageLimit } from "../remoteFailure.ts"
import { type JobPage, type ListedJob, pageLimit } from "../store/batchProtocol.ts"
import { type BatchExecution, failureOfAbandoned } from "./batchExecution.ts"
import type { OpenJob, Row, SettledJob, Steps } from "./storage.ts"

const settledMark = "settled:"
/** Lower than the `order` of any job. */
const beforeFirstOrder = -1

/** The open jobs that are left to list: those whose `order` is greater than `above`, and at most `upTo`. */
interface Orders {
  readonly above: number
  /**
   * `batch.lastOrder` at the time of the first page. Without this bound, a listing would never end while jobs are
   * added.
   */
  readonly upTo: number
}

const listUnsettled = ({ settings, stateOfUnsettled: state }: BatchExecution, job: Row<OpenJob>): ListedJob => {
  const hasFailure = state === "failed" && settings.definition !== undefined
  return hasFailure ? { key: job.key, state, failure: failureOfAbandoned(job) } : { key: job.key, state }
}

const listSettled = ({ key, value: job }: Row<SettledJob>): ListedJob => {
  if (job === "succeeded" || job === "failed") return { key, state: job }
  return "failure" in job
    ? { key, state: "failed", failure: job.failure }
    : { key, state: "succeeded", value: job.value }
}

/** An estimate, to bound a page. A failure's message counts as the longest that is stored. */
const roughBytesOf = ({ failure, key }: ListedJob): number =>
  failure === undefined ? key.length : key.length + messageLimit + (failure.typed?.length ?? 0)

function* pageOfUnsettled(execution: BatchExecution, { above, upTo }: Orders): Steps<JobPage> {
  const rows = yield* execution.storage.listInOrder("openJob", { above, limit: pageLimit.jobs })
  const jobs: Array<ListedJob> = []
  let bytes = 0
  for (const row of rows) {
    if (row.order > upTo) break
    const job = listUnsettled(execution, row)
    jobs.push(job)
    bytes += roughBytesOf(job)
    const isFull = jobs.length === pageLimit.jobs || bytes >= pageLimit.bytes
    if (isFull) return { jobs, next: `open:${row.order}:${upTo}` }
  }
  return { jobs, next: settledMark }
}

function* pageOfSettled({ storage }: BatchExecution, from: string): Steps<JobPage> {
  const { next, rows } = yield* storage.listPage("settledJob", from)
  return { jobs: rows.map(listSettled), next: next === undefined ? undefined : settledMark + next }
}

export const listJobs = (execution: BatchExecution, from: string): Steps<JobPage> => {
  if (from === "") return pageOfUnsettled(execution, { above: beforeFirstOrder, upTo: execution.batch.lastOrder })
  if (from.startsWith(settledMark)) return pageOfSettled(execution, from.slice(settledMark.length))
  const [_mark, above, upTo] = from.split(":")
  return pageOfUnsettled(execution, { above: Number(above), upTo: Number(upTo) })
}
