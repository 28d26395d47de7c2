import * as Effect from "effect/Effect"

/**
 * A back end's answer: the value itself on fibers and threads, or an Effect that awaits a store's reply. Either way the
 * operation has already begun, so a caller that cannot wait may drop the answer.
 */
export type SyncOrEffect<A extends string | boolean, E> = A | Effect.Effect<A, E>

/** Whether the answer is still to come. An immediate answer is never an object. */
export const isAwaited = <A extends string | boolean, E>(answer: SyncOrEffect<A, E>): answer is Effect.Effect<A, E> =>
  typeof answer === "object"

/** `Effect.flatMap` for an answer. If the answer is a plain value, `next` is called at once. */
export const after = <A extends string | boolean, E, B, E2, R>(
  answer: SyncOrEffect<A, E>,
  next: (value: A) => Effect.Effect<B, E2, R>
): Effect.Effect<B, E | E2, R> => (isAwaited(answer) ? Effect.flatMap(answer, next) : next(answer))

/** What an `onExitPrimitive` handler returns for an answer: the Effect to await, or nothing. */
export const finishing = <E>(answer: SyncOrEffect<boolean, E>): Effect.Effect<void, E> | undefined =>
  isAwaited(answer) ? answer : undefined
