/**
 * Carries a caller's `AsyncLocalStorage` context to work that starts later, on the stack of some other fiber.
 *
 * Effect does the same for its own forks, but does not export the means. Like Effect, this file looks for Node's
 * `AsyncResource` without importing it, and does nothing on a runtime that has none.
 */

/**
 * An async context to be used once: either run something in it, or discard it. `undefined` on a runtime that has no
 * `AsyncResource`.
 */
export type AsyncContext = AsyncResource | undefined

interface AsyncResource {
  runInAsyncScope(run: () => void): void
  emitDestroy(): void
}

interface AsyncHooks {
  readonly AsyncResource: new (type: string) => AsyncResource
}

const findAsyncHooks = (): AsyncHooks | undefined => {
  const runtime = globalThis as { readonly process?: { getBuiltinModule?(name: string): unknown } }
  try {
    return runtime.process?.getBuiltinModule?.("node:async_hooks") as AsyncHooks | undefined
  } catch {
    return undefined
  }
}

const Resource = /* @__PURE__ */ findAsyncHooks()?.AsyncResource

export const captureAsyncContext = (): AsyncContext =>
  Resource === undefined ? undefined : new Resource("effect-barriers")

/** Tells tools that look for leaks through `async_hooks` that the context is done with. */
export const discardAsyncContext = (context: AsyncContext): void => context?.emitDestroy()

export const runInAsyncContext = (context: AsyncContext, run: () => void): void => {
  if (context === undefined) return run()
  let hasEntered = false
  try {
    context.runInAsyncScope(() => {
      hasEntered = true
      run()
    })
  } catch (error) {
    if (hasEntered) throw error
    // Cloudflare Workers refuse to enter the context of a request that has ended. The work must still start.
    run()
  } finally {
    discardAsyncContext(context)
  }
}
