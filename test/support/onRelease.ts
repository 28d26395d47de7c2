// Runs a script or a benchmark against an earlier release, in place of the source:
// RELEASE=1.1.0 node --import ./test/support/onRelease.ts <script>
import { registerHooks } from "node:module"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { buildRelease, type Version } from "./release.ts"

const { dist, remove } = buildRelease(process.env.RELEASE as Version)
process.on("exit", remove)

registerHooks({
  resolve: (specifier, context, next) => {
    const [name, module = "index"] = specifier.split("/")
    return next(name === "effect-barriers" ? pathToFileURL(join(dist, `${module}.js`)).href : specifier, context)
  }
})
