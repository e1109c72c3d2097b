// These keep the build quick.
export default {
  eslint: { ignoreDuringBuilds: true },
  experimental: { cpus: 1, serverMinification: false },
  webpack: (config) => ({ ...config, cache: false, optimization: { ...config.optimization, minimize: false } }),
}
