import { behaviour } from "../../behaviour/index.ts"
import { models } from "../../model/index.ts"
import { fibers } from "../../support/fibers.ts"

behaviour(fibers)
models(fibers, 500)
