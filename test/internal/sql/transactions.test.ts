import { describe } from "@effect/vitest"
import { onEachDatabase } from "../../support/sqlSuite.ts"
import { joining } from "./joining.ts"
import { transact } from "./transact.ts"
import { unusualWork } from "./unusualWork.ts"
import { values } from "./values.ts"

onEachDatabase((database) => {
  describe("transact", () => transact(database))
  describe("inside a caller's transaction", () => joining(database))
  describe("a defined batch", () => values(database))
  describe("unusual work", () => unusualWork(database))
})
