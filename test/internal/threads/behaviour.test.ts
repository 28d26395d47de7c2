import { behaviour } from "../../behaviour/index.ts"
import { models } from "../../model/index.ts"
import { threads } from "../../support/threads.ts"

behaviour(threads)
models(threads, 200)
