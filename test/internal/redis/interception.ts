import { Effect } from "effect"
import { using, wrappedStore } from "../../support/redisSuite.ts"

export const topic = "imports"
export const indexOf = ({ prefix }) => `${prefix}:{topic:${topic}}:due`
/** What a call of the index's script does. */
export const actionOf = (command) => (command[3]?.endsWith(":due") ? command[4] : undefined)

/** The script that the layer runs at its start has one key. */
const isStartCheck = (command) => command[2] === "1" && command[3].endsWith(":absent") && command[4].endsWith(":hints")

/** A store whose commands go through `around`, once it has started. */
export const intercepting = (server) => (settings, around) =>
  using(
    wrappedStore(
      server.url,
      settings,
      (send) =>
        (...call) =>
          isStartCheck(call) ? send(...call) : Effect.suspend(() => around(send(...call), call))
    )
  )
