import { inject } from "vitest"

/** Whether `buildRelease` works here. If not, the setup has said why, and the tests that need a release skip. */
export const hasReleases: boolean = inject("hasReleases" as never)
