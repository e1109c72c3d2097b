package session

import "testing"

func FuzzToken(f *testing.F) {
	f.Add("cca_1.AAAAAAAAAAA.AAAAAAAAAAAAAAAAAAAAAA.AAAAAAAAAAAAAAAAAAAAAA.AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA.AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA")
	e := New(Config{Name: "session"})
	f.Fuzz(func(t *testing.T, text string) {
		token, ok := ParseToken("cca_", text)
		_, isRefresh := ParseToken("ccr_", text)
		if ok && (isRefresh || token.Reveal() != text || !isID(e.ID(e.ticketKey(token.ticket)))) {
			t.Errorf("read as %+v", token)
		}
	})
}
