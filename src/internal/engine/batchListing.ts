/**
 * The operation `jobs`. A page's `from` is `open:<order of the last job listed>` while the open jobs are listed, and
 * then `settled:<the storage's own from>`.
 */
import { messageLimit } from "../remoteFailure.ts"
import { type JobPage, type ListedJob, pageLimit } from "../store/batchProtocol.ts"
import { type BatchExecution, failureOfAbandoned } from "./batchExecution.ts"
import type { OpenJob, Row, SettledJob, Steps } from "./storage.ts"

const openMark = "open:"
const settledMark = "settled:"
/** The first job of a batch can have the order 0. */
const beforeFirstOrder = -1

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

const roughBytesOf = ({ failure, key }: ListedJob): number =>
  failure === undefined ? key.length : key.length + messageLimit + (failure.typed?.length ?? 0)

function* pageOfUnsettled(execution: BatchExecution, above: number): Steps<JobPage> {
  const rows = yield* execution.storage.listInOrder("openJob", { above, limit: pageLimit.jobs })
  const jobs: Array<ListedJob> = []
  let bytes = 0
  for (const row of rows) {
    const job = listUnsettled(execution, row)
    jobs.push(job)
    bytes += roughBytesOf(job)
    if (jobs.length === pageLimit.jobs || bytes >= pageLimit.bytes) return { jobs, next: `${openMark}${row.order}` }
  }
  return { jobs, next: settledMark }
}

function* pageOfSettled({ storage }: BatchExecution, from: string): Steps<JobPage> {
  const { next, rows } = yield* storage.listPage("settledJob", from)
  return { jobs: rows.map(listSettled), next: next === undefined ? undefined : settledMark + next }
}

export const listJobs = (execution: BatchExecution, from: string): Steps<JobPage> => {
  if (from.startsWith(settledMark)) return pageOfSettled(execution, from.slice(settledMark.length))
  return pageOfUnsettled(execution, from === "" ? beforeFirstOrder : Number(from.slice(openMark.length)))
}
