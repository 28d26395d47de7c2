import { usePostgres } from "../../support/sqlSuite.ts"
import { primitives } from "./primitives.ts"

primitives(usePostgres())
