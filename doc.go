// Package coatcheck keeps web sessions: typed, encrypted and revocable, on one
// machine or many.
//
// Call [New] with the type of your session's data, and wrap your routes in
// [Manager.Handler]. Inside a handler, [Sessions.Get] reads the data and
// [Sessions.Update] changes it; [Manager.SignIn] and [Manager.SignOut] say
// whose it is. Pass any of their errors to [Manager.Error].
//
// There is no save step. A change is in the store when its call returns, made
// by compare-and-swap, so overlapping requests never undo each other and no
// slow request brings an ended session back. When the store fails, the answer
// is 503 and the session is still there afterwards.
//
// Keys come from package keyring, and stores from the packages under store.
// Package login signs users in with OAuth and OpenID Connect, and package
// sessiontest tests handlers as a signed-in user.
//
// Records and cookies that one release writes open in every later one.
package coatcheck
