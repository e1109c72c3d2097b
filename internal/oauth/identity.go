package oauth

import (
	"cmp"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// Identity is package provider's, which documents it.
type Identity struct {
	Issuer, Subject string
	Email           string
	EmailVerified   bool
	EmailAssumed    bool
	Username, Name  string
	Groups          []string
	SessionID       string
	Personal        bool
}

// Identify says whose tokens came from [Provider.Exchange].
//
// With OpenID Connect it checks the ID token, and takes the claims that the
// token lacks from the userinfo endpoint. Otherwise it asks the profile
// endpoint. With neither, it returns the zero Identity.
func (p *Provider) Identify(ctx context.Context, t Token, nonce string) (Identity, error) {
	id, _, err := p.identify(ctx, t, nonce)
	return id, err
}

// confirmTimeout bounds a call of userinfo that a sign-in can do without.
const confirmTimeout = 3 * time.Second

// IdentifyAndConfirm is [Provider.Identify] that asks userinfo even if the ID
// token lacks nothing, and reports whether userinfo named the user.
func (p *Provider) IdentifyAndConfirm(ctx context.Context, t Token, nonce string) (id Identity, named bool, err error) {
	id, said, err := p.identify(ctx, t, nonce)
	if err != nil || said != notAsked {
		return id, said == namedUser, err
	}
	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	info, failure := p.Userinfo(ctx, t.Access)
	return id, failure == nil && info.Subject == id.Subject, nil
}

// A userinfoAnswer is what came of userinfo at a sign-in.
type userinfoAnswer int

const (
	notAsked userinfoAnswer = iota
	namedUser
	namedNobody
)

func (p *Provider) identify(ctx context.Context, t Token, nonce string) (Identity, userinfoAnswer, error) {
	switch {
	case p.IsOIDC():
		id, said, err := p.identifyByIDToken(ctx, t, nonce)
		if err != nil {
			return Identity{}, said, err
		}
		id.Personal = p.IsPersonal(id.Email, t.ID)
		return p.WithRoles(ctx, id, t.Access), said, nil
	case p.stated.Profile != "":
		id, err := p.identifyByProfile(ctx, t.Access)
		return id, namedUser, err
	default:
		return Identity{}, namedNobody, nil
	}
}

func (p *Provider) identifyByIDToken(ctx context.Context, t Token, nonce string) (Identity, userinfoAnswer, error) {
	if t.ID == "" {
		return Identity{}, notAsked, p.fail(ctx, opVerify, misconfigured("no ID token came: allow this client the openid scope"))
	}
	claims, err := p.idClaims(ctx, t.ID)
	if err != nil {
		return Identity{}, notAsked, err
	}
	if subtle.ConstantTimeCompare([]byte(claims.Text("nonce")), []byte(nonce)) != 1 {
		return Identity{}, notAsked, p.fail(ctx, opVerify, invalidToken("the ID token belongs to another sign-in"))
	}
	id := p.idTokenIdentity(ctx, claims)
	e, err := p.endpointsWith(ctx, p.stated.Profile)
	if err != nil {
		return Identity{}, notAsked, err
	}
	if e.Profile == "" || id.isComplete() {
		return id, notAsked, nil
	}

	more, err := p.fetchProfile(ctx, e.Profile, t.Access)
	switch {
	case isOutage(err):
		return Identity{}, namedNobody, err
	case err != nil:
		// An access token for another API is refused there; the ID token stands.
		if failure, ok := errors.AsType[*Error](err); ok && failure.op == opVerify {
			p.config.Events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "userinfo", Provider: p.Name(), Err: err})
		}
		return id, namedNobody, nil
	case more.Subject != id.Subject:
		return Identity{}, namedNobody, p.fail(ctx, opProfile, invalidToken("userinfo and the ID token name different users"))
	}
	if disownsEmail(claims) && p.config.EmailClaim == "email" {
		more.Email, more.EmailVerified = "", false
	}
	return id.or(more), namedUser, nil
}

// Userinfo asks the userinfo or profile endpoint whose access token this is.
// The caller must check that the subject is the one that it expects.
func (p *Provider) Userinfo(ctx context.Context, access secret.String) (Identity, error) {
	e, err := p.endpointsWith(ctx, p.stated.Profile)
	switch {
	case err != nil:
		return Identity{}, err
	case e.Profile == "":
		return Identity{}, &Error{Reason: reasonMisconfigured, provider: p.Name(), op: opProfile, detail: "it has no userinfo endpoint"}
	case p.IsOIDC():
		return p.fetchProfile(ctx, e.Profile, access)
	default:
		return p.identifyByProfile(ctx, access)
	}
}

// NamesNobody reports whether [Provider.Userinfo] failed with a 401, or with a 200 that has no subject.
func NamesNobody(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.namesNobody
}

func (p *Provider) identifyByProfile(ctx context.Context, access secret.String) (Identity, error) {
	id, err := p.fetchProfile(ctx, p.stated.Profile, access)
	if err == nil && p.preset.isGitHub {
		err = p.completeFromGitHub(ctx, &id, access)
	}
	if err != nil {
		return Identity{}, err
	}
	return id, nil
}

func (p *Provider) fetchProfile(ctx context.Context, url string, access secret.String) (Identity, error) {
	var claims oauthjson.Object
	var signed string
	req := bearerGet(url, access)
	if p.IsOIDC() {
		req.accept = "application/json, application/jwt"
	}
	err := p.call(ctx, req, func(r reply) *Error {
		claims = r.fields()
		switch {
		case p.preset.isGitHub && r.gitHubRateLimit() != nil:
			return r.gitHubRateLimit()
		case r.status == http.StatusUnauthorized || r.status == http.StatusForbidden:
			failure := invalidToken(fmt.Sprintf("the profile endpoint refused the access token (HTTP %d): check the scopes", r.status))
			failure.namesNobody = r.status == http.StatusUnauthorized
			return failure
		case r.ok() && strings.HasPrefix(strings.ToLower(r.header.Get("Content-Type")), "application/jwt"):
			signed = strings.TrimSpace(string(r.body))
		case !r.ok() || p.subjectOf(claims) == "":
			failure := badReply(fmt.Sprintf("HTTP %d, with no sub or id field: check the profile URL", r.status))
			failure.namesNobody = r.status == http.StatusOK
			return cmp.Or(r.outage(), failure)
		}
		return nil
	})
	if err == nil && signed != "" {
		claims, err = p.verify(ctx, "signed userinfo", signed, p.userinfoFault)
	}
	if err != nil {
		return Identity{}, err
	}
	return p.readIdentity(ctx, claims), nil
}

func bearerGet(url string, access secret.String) request {
	return request{op: opProfile, method: http.MethodGet, url: url, authorization: "Bearer " + access.Reveal()}
}

func isOutage(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.isOutage()
}

func (id Identity) isComplete() bool {
	return id.EmailVerified && !id.EmailAssumed && id.Username != "" && id.Name != "" && id.Groups != nil
}

// or fills the gaps in id from more. One address is never verified by what is
// said of another.
func (id Identity) or(more Identity) Identity {
	same := strings.EqualFold(id.Email, more.Email)
	vouched := more.EmailVerified && !more.EmailAssumed
	knowsBetter := id.EmailAssumed || vouched
	settles := same && knowsBetter
	if id.Email == "" || settles {
		id.Email, id.EmailVerified, id.EmailAssumed = cmp.Or(id.Email, more.Email), more.EmailVerified, more.EmailAssumed
	}
	id.Username = cmp.Or(id.Username, more.Username)
	id.Name = cmp.Or(id.Name, more.Name)
	if id.Groups == nil {
		id.Groups = more.Groups
	}
	return id
}

// Complete fills the gaps in an ID token's claims from userinfo, as a sign-in does.
func (*Provider) Complete(id, info Identity) Identity { return id.or(info) }
