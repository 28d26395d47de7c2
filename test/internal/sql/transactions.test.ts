import { describe } from "@effect/vitest"
import { onEachDatabase } from "../../support/sqlSuite.ts"
import { joining } from "./joining.ts"
import { transact } from "./transact.ts"
import { unusualWork } from "./unusualWork.ts"

onEachDatabase((database) => {
  describe("transact", () => transact(database))
  describe("inside a caller's transaction", () => joining(database))
  describe("unusual work", () => unusualWork(database))
})
