/**
 * For each batch, the one session through which a process starts attempts and changes jobs.
 *
 * Sharing it saves requests, and keeps a lost write from going unnoticed. When a job adds a child and then succeeds,
 * the `finish` presents the `add` as the session's latest write, and a store that has lost the child fails the batch.
 */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Client } from "../store/client.ts"
import { PerClient } from "../store/perClient.ts"
import { Session } from "../store/session.ts"
import { isMissing } from "../store/storeErrors.ts"
import { anyInstance, roles } from "../store/target.ts"
import { batchTitle } from "./batchErrors.ts"
import { LocalAttempts } from "./localAttempts.ts"
import type { OpenedBatch } from "./openBatch.ts"

/** An entry lasts for as long as its session is active. */
const byName = new PerClient<LocalAttempts>()

const makeAttempts = (client: Client, name: string, instance: string): LocalAttempts => {
  const session = new Session(client, { name, title: batchTitle(name), instance, role: roles.jobs })
  const attempts = new LocalAttempts(session)
  session.onActiveChanged = (isActive) => byName.offerWhile(isActive, client, name, attempts)
  return attempts
}

/**
 * The attempts on whichever batch had the name when this process last worked on it, or else on whichever has it now.
 */
export const attemptsOn = (client: Client, name: string): LocalAttempts =>
  byName.get(client, name) ?? makeAttempts(client, name, anyInstance)

/**
 * Runs `use` on whichever batch has the name now. If the batch that this process last worked on is gone, the name may
 * have a new one, and `use` runs again with a new session.
 */
export const onCurrentBatch = <A>(
  client: Client,
  name: string,
  use: (attempts: LocalAttempts) => Effect.Effect<A, StoreError>
): Effect.Effect<A, StoreError> => {
  const attempts = attemptsOn(client, name)
  return Effect.catch(use(attempts), (error) => {
    const mayHaveSuccessor = isMissing(error) && attempts.session.knowsInstance
    if (!mayHaveSuccessor) return Effect.fail(error)
    byName.delete(client, name, attempts)
    return onCurrentBatch(client, name, use)
  })
}

/**
 * The session for a handle's changes to jobs. That is the shared session, unless the shared session is for another
 * instance or does not know its instance yet. The handle's own session is used then.
 */
export const jobSessionFor = ({ session: handleSession, settings }: OpenedBatch): Session => {
  const { client, instance, target } = handleSession
  const shared = byName.get(client, target.name)?.session
  if (shared !== undefined) return shared.instance === instance ? shared : handleSession
  const attempts = makeAttempts(client, target.name, instance)
  attempts.settings = settings
  attempts.session.tally = handleSession.tally
  return attempts.session
}
