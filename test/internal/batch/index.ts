import { describe } from "@effect/vitest"
import { jobs } from "./jobs.ts"
import { operators } from "./operators.ts"
import { sharing } from "./sharing.ts"
import { steps } from "./steps.ts"
import { type Connect, testsOn } from "./tools.ts"

export { batchLeases } from "./leases.ts"
export { batchModel } from "./model.ts"

/** What `Batch`, `create: false` and `list` do on every store. */
export const batchBehaviour = (connect: Connect, { concurrent = true } = {}) => {
  const test = testsOn(connect)
  describe("a batch's jobs", { concurrent }, () => jobs(test))
  describe("a batch's finishing step", { concurrent }, () => steps(test))
  describe("a batch among other names", { concurrent }, () => operators(test))
  describe("callers of one batch in one process", { concurrent }, () => sharing(test))
}
