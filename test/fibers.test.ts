import { behaviour } from "./behaviour/index.ts"
import { fibers } from "./support/fibers.ts"

behaviour(fibers)
