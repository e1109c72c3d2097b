package serve

import "net/http"

// An h2cTransport reaches h2c:// upstreams: by HTTP/2 without TLS, and with no negotiation.
type h2cTransport struct{ http1, http2 *http.Transport }

func newH2CTransport(http1 *http.Transport) h2cTransport {
	http2 := baseTransport()
	http2.Proxy = nil // an HTTP proxy would get the preface, and not pass it on
	http2.Protocols = new(http.Protocols)
	http2.Protocols.SetUnencryptedHTTP2(true)
	return h2cTransport{http1, http2}
}

func (t h2cTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	out, address := *r, *r.URL
	address.Scheme = "http"
	out.URL = &address
	// HTTP/2 has no Upgrade. An app that offers a WebSocket takes HTTP/1 for it.
	if r.Header.Get("Upgrade") != "" {
		return t.http1.RoundTrip(&out)
	}
	return t.http2.RoundTrip(&out)
}
