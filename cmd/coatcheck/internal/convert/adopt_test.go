package convert

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/aws/aws-sdk-go-v2/service/kms"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

const oldSecret = "the old app's secret"

// A site is an app on coatcheck that adopts old sessions.
type site struct {
	*testing.T
	sessions *coatcheck.Sessions[struct{}]
	flows    *login.Flows
}

func newKeys(t testing.TB) *keyring.Keyring {
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	must(t, err)
	return keys
}

func newSite(t *testing.T, o AdoptOptions, providers ...*provider.Provider) site {
	adopter, closeClients, err := Adopter[struct{}](t.Context(), o)
	must(t, err)
	t.Cleanup(closeClients)
	sessions, err := coatcheck.New(coatcheck.Config{Store: memstore.New(), Keys: newKeys(t)}, coatcheck.WithAdopter(adopter))
	must(t, err)
	flows, err := login.New(login.Config{Sessions: sessions.Manager, PublicURL: "https://app.example", Providers: providers, Allow: login.Everyone})
	must(t, err)
	return site{t, sessions, flows}
}

func (s site) visit(cookie string, handler func(*http.Request)) *http.Response {
	r, w := httptest.NewRequest(http.MethodGet, "https://app.example/", nil), httptest.NewRecorder()
	r.Header.Set("Cookie", cookie)
	s.flows.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { handler(r) })).ServeHTTP(w, r)
	return w.Result()
}

func (s site) wantUser(cookie, want string) *http.Response {
	s.Helper()
	var got string
	resp := s.visit(cookie, func(r *http.Request) { got = s.sessions.User(r.Context()) })
	if got != want || resp.StatusCode != http.StatusOK {
		s.Fatalf("got user %q with status %d, want %q", got, resp.StatusCode, want)
	}
	return resp
}

// moveAndLogOut checks that the old cookie works here, for no longer than it had
// left, and that no spelling of it works after logout.
func (s site) moveAndLogOut(user string, life time.Duration, old string, respellings ...string) {
	s.Helper()
	set := s.wantUser(old, user).Cookies()[0]
	if age := time.Duration(set.MaxAge) * time.Second; age > life+time.Second || age < life-time.Minute {
		s.Errorf("the new cookie lasts %v, want %v", age, life)
	}
	ours := set.Name + "=" + set.Value
	all := append([]string{old, ours}, respellings...)
	for _, cookie := range all {
		s.wantUser(cookie, user)
	}
	s.visit(ours, func(r *http.Request) { must(s, s.sessions.SignOut(r.Context())) })
	for _, cookie := range all {
		s.wantUser(cookie, "")
	}
}

func get(t *testing.T, url, cookie string) (body, setCookie string) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	must(t, err)
	r.Header.Set("Cookie", cookie)
	resp, err := http.DefaultClient.Do(r)
	must(t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	must(t, err)
	setCookie, _, _ = strings.Cut(resp.Header.Get("Set-Cookie"), ";")
	return string(data), setCookie
}

func TestAdoptFromExpress(t *testing.T) {
	store, port := testserver.Redis(t), strconv.Itoa(testserver.FreePort(t))
	script := filepath.Join(testserver.NodeDir(t), "express-app.mjs")
	app := testserver.Run(t, "127.0.0.1:"+port, nil, "node", script, port, store.URL, oldSecret)
	_, ada := get(t, app.URL+"/login?user=ada", "")
	_, bob := get(t, app.URL+"/login?user=bob", "")
	_, guest := get(t, app.URL+"/login", "")

	s := newSite(t, AdoptOptions{
		Source: Source{Format: connectSession, Secrets: []secret.String{oldSecret}, From: store.URL},
		Fields: Fields{User: "passport.user.id"}, Provider: "idp", SubjectPrefix: "old-",
	})
	unescaped, _ := url.PathUnescape(ada)
	s.moveAndLogOut("idp:old-ada", 30*time.Minute, ada, unescaped, strings.Replace(ada, "s%3A", "", 1))
	s.wantUser(guest, "")
	if user, _ := get(t, app.URL+"/me", ada); user != "ada" {
		t.Errorf("the old app now sees %q: its record was changed", user)
	}

	must(t, s.sessions.RevokeAll(t.Context(), "idp:old-bob"))
	s.wantUser(bob, "")

	app.Kill()
	store.Kill()
	if resp := s.visit(bob, func(*http.Request) {}); resp.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("with the old Redis down, got status %d", resp.StatusCode)
	}
}

// scsStore writes as scs's own Redis stores do.
type scsStore struct {
	scsRedis
	t *testing.T
}

func (s scsStore) Commit(token string, b []byte, expiry time.Time) error {
	return s.client.Set(s.t.Context(), s.prefix+token, b, time.Until(expiry)).Err()
}

func (s scsStore) Delete(token string) error {
	return s.client.Del(s.t.Context(), s.prefix+token).Err()
}

func TestAdoptFromSCS(t *testing.T) {
	store, manager := testserver.Redis(t), scs.New()
	manager.Store = scsStore{scsRedis{testserver.RedisClient(t, store.Addr), "scs:session:"}, t}
	manager.HashTokenInStore = true
	app := httptest.NewServer(manager.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		manager.Put(r.Context(), "userID", 7)
	})))
	defer app.Close()
	_, cookie := get(t, app.URL, "")

	source := Source{Format: scsSession, From: store.URL, HashedTokens: true}
	must(t, Check(t.Context(), CheckOptions{Source: source}, strings.NewReader(cookie), io.Discard))
	newSite(t, AdoptOptions{Source: source, Fields: Fields{User: "userID"}, Provider: "idp", Until: time.Now()}).wantUser(cookie, "")
	newSite(t, AdoptOptions{Source: source, Fields: Fields{User: "userID"}, Provider: "idp"}).moveAndLogOut("idp:7", manager.Lifetime, cookie)
}

func TestAdoptSignedCookie(t *testing.T) {
	store, old := testserver.Redis(t), samples(t, signedCookie)[2]
	must(t, testserver.RedisClient(t, store.Addr).Set(t.Context(), old.RecordKey, old.Record, time.Hour).Err())
	s := newSite(t, AdoptOptions{Source: Source{Format: signedCookie, Secrets: old.Secrets, From: store.URL, KeyPrefix: "uwebsocket:"}, Provider: "idp"})
	s.moveAndLogOut("idp:731", time.Hour, old.Value, strings.ReplaceAll(old.Value, "%3D", ""))
}

// putEnvelope stores a session as the old app would, and returns its cookie.
func putEnvelope(t *testing.T, tableURL, keyID, id, record string) string {
	ctx := t.Context()
	table, err := dynamourl.Parse(tableURL)
	must(t, err)
	db, closeIdle, err := table.NewClient(ctx)
	must(t, err)
	defer closeIdle()
	_, err = db.CreateTable(ctx, &dynamodb.CreateTableInput{
		TableName: &table.Table, BillingMode: types.BillingModePayPerRequest,
		KeySchema:            []types.KeySchemaElement{{AttributeName: new("sessionId"), KeyType: types.KeyTypeHash}},
		AttributeDefinitions: []types.AttributeDefinition{{AttributeName: new("sessionId"), AttributeType: types.ScalarAttributeTypeS}},
	})
	must(t, err)
	must(t, dynamodb.NewTableExistsWaiter(db, func(o *dynamodb.TableExistsWaiterOptions) { o.MinDelay = 10 * time.Millisecond }).
		Wait(ctx, &dynamodb.DescribeTableInput{TableName: &table.Table}, 10*time.Second))

	keys, err := newKMS(ctx, "")
	must(t, err)
	key, err := keys.GenerateDataKey(ctx, &kms.GenerateDataKeyInput{KeyId: &keyID, KeySpec: "AES_256"})
	must(t, err)
	iv, data, tag := seal(key.Plaintext, record)
	encoded := func(b []byte) types.AttributeValue {
		return &types.AttributeValueMemberS{Value: base64.StdEncoding.EncodeToString(b)}
	}
	_, err = db.PutItem(ctx, &dynamodb.PutItemInput{TableName: &table.Table, Item: map[string]types.AttributeValue{
		"sessionId":    &types.AttributeValueMemberS{Value: id},
		"ttl":          &types.AttributeValueMemberN{Value: fmt.Sprint(time.Now().Add(time.Hour).Unix())},
		"encryptedKey": encoded(key.CiphertextBlob), "iv": encoded(iv), "encryptedData": encoded(data), "authTag": encoded(tag),
	}})
	must(t, err)
	return fastifyCookie(id)
}

func fastifyCookie(id string) string {
	mac := hmac.New(sha256.New, []byte(oldSecret))
	mac.Write([]byte(id))
	return "sessionId=" + id + "." + base64.RawStdEncoding.EncodeToString(mac.Sum(nil))
}

func seal(key []byte, plain string) (iv, ciphertext, tag []byte) {
	block, _ := aes.NewCipher(key)
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	sealed := aead.Seal(nil, nil, []byte(plain), nil)
	return sealed[:12], sealed[12 : len(sealed)-16], sealed[len(sealed)-16:]
}

func TestAdoptFromDynamoDBWithTokens(t *testing.T) {
	table, keys := testserver.Dynalite(t), testserver.KMS(t)
	keys.Setenv(t)
	server := providertest.New(providertest.Options{})
	defer server.Close()
	p, err := provider.New(server.Config("work"))
	must(t, err)
	cookie := putEnvelope(t, table.URL, keys.KeyID, "id-1", fmt.Sprintf(
		`{"cookie":{},"sub":"ada","access_token":"stale","refresh_token":%q,"expires_at":1577836800000}`, server.Issue("ada").Refresh.Reveal()))

	s := newSite(t, AdoptOptions{
		Source:   Source{Format: dynamoEnvelope, Secrets: []secret.String{oldSecret}, From: table.URL},
		Fields:   Fields{User: "sub", AccessToken: "access_token", RefreshToken: "refresh_token", ExpiresAt: "expires_at"},
		Provider: "work",
	}, p)
	s.wantUser(fastifyCookie("no such item"), "")

	keys.Disable()
	if resp := s.visit(cookie, func(*http.Request) {}); resp.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("with the KMS key disabled, got status %d", resp.StatusCode)
	}
	keys.Enable()

	var token provider.Token
	s.visit(cookie, func(r *http.Request) { token, err = s.flows.Token(r.Context()) })
	if subject, _ := server.Active(token.Access.Reveal()); subject != "ada" {
		t.Errorf("the adopted token was not refreshed: %v", err)
	}
	s.moveAndLogOut("work:ada", time.Hour, cookie)
	if server.Refreshes() != 1 {
		t.Errorf("%d refreshes, want 1", server.Refreshes())
	}
}

func TestFields(t *testing.T) {
	o := AdoptOptions{Provider: "work", Fields: Fields{User: "a.id", Email: "x.y", Name: "absent.name", Groups: "a.groups", AccessToken: "t", ExpiresAt: "at"}}
	for _, expiry := range []string{`1700000000`, `1700000000000`, `"1700000000"`, `"2023-11-14T22:13:20.000Z"`} {
		user, account, token, _ := o.apply(legacy.Session{
			Data: []byte(`{"a":{"id":9007199254740993,"groups":["g",1]},"x.y":"e@x.example","t":"a","at":` + expiry + `}`),
		})
		want := oauth.Identity{Subject: "9007199254740993", Email: "e@x.example", EmailVerified: true, Groups: []string{"g", "1"}}
		if user != "work:9007199254740993" || !reflect.DeepEqual(account.Identity, want) || token.Access != "a" || token.Expires.Unix() != 1700000000 {
			t.Errorf("%s: got %s, %+v, %+v", expiry, user, account, token)
		}
	}
	for _, id := range []string{`null`, `false`, `""`, `{"b":1}`, `["ada"]`} {
		if user, _, _, _ := o.apply(legacy.Session{Data: []byte(`{"a":{"id":` + id + `}}`)}); user != "" {
			t.Errorf("%s signed in %q", id, user)
		}
	}
}

func TestAdoptOptionsAreChecked(t *testing.T) {
	for want, o := range map[string]AdoptOptions{
		"use one of":       {},
		"legacy import":    {Source: Source{Format: redisToken}},
		"signs nobody in":  {Source: Source{Format: galetteCookie}},
		"which field":      {Source: Source{Format: scsSession}},
		"which provider":   {Source: Source{Format: signedCookie}, Fields: Fields{RefreshToken: "r"}},
		"missing or empty": {Source: Source{Format: signedCookie, Secrets: []secret.String{""}, From: "redis://127.0.0.1:1"}, Provider: "idp"},
	} {
		if _, _, err := Adopter[struct{}](t.Context(), o); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
