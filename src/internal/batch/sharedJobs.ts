/**
 * For each batch, the one session through which a process starts attempts and changes jobs.
 *
 * Sharing it saves requests, and keeps a lost write from going unnoticed. When a job adds a child and then succeeds, the
 * `finish` presents the `add` as the session's latest write, and a store that has lost the child fails the batch.
 */
import type { Client } from "../store/client.ts"
import { PerClient } from "../store/perClient.ts"
import { Session } from "../store/session.ts"
import { anyInstance, roles } from "../store/target.ts"
import { batchTitle } from "./batchErrors.ts"
import { LocalAttempts } from "./localAttempts.ts"

/** An entry lasts for as long as its session is active. */
const byName = new PerClient<LocalAttempts>()

const makeAttempts = (client: Client, name: string, instance: string): LocalAttempts => {
  const session = new Session(client, { name, title: batchTitle(name), instance, role: roles.jobs })
  const attempts = new LocalAttempts(session)
  session.onActiveChanged = (isActive) => byName.offerWhile(isActive, client, name, attempts)
  return attempts
}

/** The attempts on whichever batch had the name when this process last worked on it, or else on whichever has it now. */
export const attemptsOn = (client: Client, name: string): LocalAttempts =>
  byName.get(client, name) ?? makeAttempts(client, name, anyInstance)

/** For attempts whose batch is gone, so that the name's next batch gets a session of its own. */
export const forgetAttempts = (attempts: LocalAttempts): void => {
  const { client, target } = attempts.session
  byName.delete(client, target.name, attempts)
}

/** The session for a handle's changes to jobs. That is its own, if the shared one is not known to be for its batch. */
export const jobSessionFor = (handleSession: Session): Session => {
  const { client, instance, target } = handleSession
  const shared = byName.get(client, target.name)?.session
  if (shared !== undefined) return shared.instance === instance ? shared : handleSession
  const { session } = makeAttempts(client, target.name, instance)
  session.tally = handleSession.tally
  return session
}
