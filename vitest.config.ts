import { defineConfig } from "vitest/config"

export default defineConfig({
  ssr: { resolve: { conditions: ["effect-barriers-source", "node"] } },
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "test/support/setup.ts",
    // Worker threads inherit these flags.
    execArgv: ["--conditions=effect-barriers-source", "--expose-gc"],
    // Many tests spend their time waiting for a lease or a process.
    maxWorkers: 3,
    // A limit for hangs only. No test asserts on time.
    testTimeout: 120_000,
    hookTimeout: 180_000
  }
})
