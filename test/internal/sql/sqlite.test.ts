import { useSqlite } from "../../support/sqlSuite.ts"
import { primitives } from "./primitives.ts"

primitives(useSqlite())
