export default {
  output: 'standalone',
  outputFileTracingIncludes: { '/**': ['./node_modules/coatcheck/bin/coatcheck'] },
  // These keep the build quick.
  eslint: { ignoreDuringBuilds: true },
  experimental: { cpus: 1, serverMinification: false },
  webpack: (config) => ({ ...config, cache: false, optimization: { ...config.optimization, minimize: false } }),
}
