// The one page of both shops.

export const ITEMS = ['hat', 'coat', 'scarf']

/** @type {(text: string) => string} */
const escape = (text) => text.replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`)

const SIGN_IN = `<form method="post" action="/login">
  <p><label>Name <input name="username" required maxlength="100"></label>
  <p><label>Password <input name="password" type="password" placeholder="demo" required></label>
  <p><label><input name="remember" type="checkbox"> Remember me</label>
  <p><button id="sign-in">Sign in</button>
</form>`

/**
 * @param {{user?: string, cart?: string[], failed?: boolean}} state
 * @returns {string}
 */
export function page({ user, cart = [], failed = false }) {
  const buttons = ITEMS.map((item) => `<button id="${item}" formaction="/cart/${item}">Add a ${item}</button>`)
  return `<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Shop</title>
<body style="font: 1rem/1.5 system-ui; max-width: 30rem; margin: 2rem auto; padding: 0 1rem">
<h1>Hello, <span id="user">${escape(user ?? 'guest')}</span></h1>
<p>Your cart: <strong id="cart">${escape(cart.join(', ') || 'empty')}</strong>
<form method="post">${buttons.join(' ')}</form>
<hr>
${failed ? '<p role="alert">Wrong password. Any name signs in, with the password demo.' : ''}
${user ? '<form method="post" action="/logout"><button id="sign-out">Sign out</button></form>' : SIGN_IN}`
}
