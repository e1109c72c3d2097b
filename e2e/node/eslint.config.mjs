// Run from the repository's root, to which the paths here are relative.
import js from '@eslint/js'
import globals from 'globals'

export default [
  { ignores: ['e2e/node/express-app.mjs', 'e2e/node/oidc-provider.mjs', 'cmd/coatcheck/internal/demo/demo.js'] },
  js.configs.recommended,
  { rules: { eqeqeq: 'error', 'no-var': 'error', 'prefer-const': 'error' } },
  { ignores: ['internal/**'], languageOptions: { globals: globals.node } },
  { files: ['internal/**/*.js'], languageOptions: { globals: globals.browser } },
  { files: ['clients/node/**/*.js'], languageOptions: { sourceType: 'commonjs' } },
]
