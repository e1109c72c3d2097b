package session

import (
	"context"
	"net/netip"
	"strings"
)

// A Caller is the request for which the engine works.
type Caller interface {
	// Device describes the client.
	Device() Device
	// Passive reports whether the request does not count as activity.
	Passive() bool
	// CanDeliver fails if it is too late to give the client a new credential.
	CanDeliver() error
	// TicketSeed is what a new ticket is derived from, or "" for a random one.
	TicketSeed() string
	// App is who asks for the client.
	App() App
}

// A Device is a client, as the list of a user's sessions shows it.
type Device struct{ Address, UserAgent string }

// NewDevice takes the zero address for an unknown one. A client chooses its user agent, so that is cut short.
func NewDevice(address netip.Addr, userAgent string) Device {
	const maxUserAgent = 256
	d := Device{UserAgent: strings.ToValidUTF8(userAgent[:min(len(userAgent), maxUserAgent)], "")}
	if address.IsValid() {
		d.Address = address.Unmap().WithZone("").String()
	}
	return d
}

// A PlainCaller is one that can always be given a new credential.
type PlainCaller struct {
	From      Device
	IsPassive bool
	Through   App
}

// Device implements [Caller].
func (c PlainCaller) Device() Device { return c.From }

// Passive implements [Caller].
func (c PlainCaller) Passive() bool { return c.IsPassive }

// CanDeliver implements [Caller].
func (PlainCaller) CanDeliver() error { return nil }

// TicketSeed implements [Caller].
func (PlainCaller) TicketSeed() string { return "" }

// App implements [Caller].
func (c PlainCaller) App() App { return c.Through }

type deviceKey struct{}

// WithDevice returns a context whose events name the device.
func WithDevice(ctx context.Context, d Device) context.Context {
	return context.WithValue(ctx, deviceKey{}, d)
}
