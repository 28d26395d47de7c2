import { rmSync } from "node:fs"
import { buildBundles } from "./bundles.ts"
import { findRedis } from "./redisBinary.ts"

export default async (project) => {
  try {
    findRedis()
    project.provide("hasRedis", true)
  } catch (error: any) {
    if (process.env.CI === "true") throw error
    console.warn(`\nSKIPPING THE REDIS TESTS. ${error.message}\n`)
    project.provide("hasRedis", false)
  }
  const bundles = await buildBundles()
  project.provide("bundles", bundles)
  return () => rmSync(bundles, { recursive: true, force: true })
}
