import { findRedis } from "./redisBinary.ts"

export default (project) => {
  try {
    findRedis()
    project.provide("hasRedis", true)
  } catch (error: any) {
    if (process.env.CI === "true") throw error
    console.warn(`\nSKIPPING THE REDIS TESTS. ${error.message}\n`)
    project.provide("hasRedis", false)
  }
}
