// What next.js uses of next/headers. Next.js's own types cannot be checked without a browser's, and are slow to load.

interface Cookie {
  name: string
  value: string
  expires?: Date
  maxAge?: number
}

export function cookies(): Promise<{ getAll(): Cookie[], set(cookie: Cookie): unknown, delete(name: string): unknown }>
export function headers(): Promise<Headers>
