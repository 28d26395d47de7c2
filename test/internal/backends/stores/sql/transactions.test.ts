import { describe } from "@effect/vitest"
import { onEachDatabase } from "../../../../support/sqlSuite.ts"
import { joining } from "./joining.ts"
import { transact } from "./transact.ts"

onEachDatabase((database) => {
  describe("transact", () => transact(database))
  describe("inside a caller's transaction", () => joining(database))
})
