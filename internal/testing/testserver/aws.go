package testserver

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// AWSEnv returns an environment in which the AWS SDK has dummy credentials,
// reads no profile and asks no metadata service. A service with no endpoint of
// its own gets a closed port on loopback, so nothing can reach AWS.
func AWSEnv() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY=test", "AWS_SESSION_TOKEN=",
		"AWS_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true", "AWS_ENDPOINT_URL=http://127.0.0.1:1",
		"AWS_PROFILE=", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
}

// Dynalite starts the DynamoDB emulator whose conditional writes are atomic. It
// has no TTL. Its URL names the table "coatcheck".
func Dynalite(t testing.TB) *Server {
	t.Helper()
	script := filepath.Join(NodeDir(t), "dynalite.mjs")
	addr, port := freeAddr(t)
	return dynamoDB(Run(t, addr, nil, "node", script, port))
}

// Moto starts an emulator of most of AWS. Its DynamoDB has TTL, but its
// conditional writes can race. Its URL names the table "coatcheck".
func Moto(t testing.TB) *Server {
	t.Helper()
	addr, port := freeAddr(t)
	s := newServer(t, addr, AWSEnv(), "moto_server", "-H", "127.0.0.1", "-p", port)
	s.adjust = func(cmd *exec.Cmd) {
		// Python's SDK, inside moto, takes an empty AWS_PROFILE for a profile's name.
		cmd.Env = slices.DeleteFunc(cmd.Env, func(pair string) bool { return strings.HasPrefix(pair, "AWS_PROFILE=") })
	}
	s.Start()
	return dynamoDB(s)
}

func dynamoDB(s *Server) *Server {
	s.URL = "dynamodb://coatcheck?endpoint=http://" + s.Addr
	s.Env = AWSEnv()
	return s
}

// A KMSServer is a KMS emulator that honours a disabled key.
type KMSServer struct {
	*Server
	// KeyID is a symmetric key, enabled at first.
	KeyID string
}

// KMS starts local-kms, which is built from e2e/localkms.
func KMS(t testing.TB) *KMSServer {
	t.Helper()
	addr, port := freeAddr(t)
	s := &KMSServer{Server: Run(t, addr, nil, "local-kms", "-port", port, "-dir", "keys")}
	s.Env = append(AWSEnv(), "AWS_ENDPOINT_URL_KMS="+s.URL)
	s.KeyID = s.NewKey()
	return s
}

// NewKey makes another key, and returns its id.
func (s *KMSServer) NewKey() string {
	s.t.Helper()
	var reply struct{ KeyMetadata struct{ KeyID string } }
	must(s.t, json.Unmarshal(s.call("CreateKey", `{}`), &reply))
	return reply.KeyMetadata.KeyID
}

// Disable disables the key KeyID.
func (s *KMSServer) Disable() { s.call("DisableKey", `{"KeyId":"`+s.KeyID+`"}`) }

// Enable undoes Disable.
func (s *KMSServer) Enable() { s.call("EnableKey", `{"KeyId":"`+s.KeyID+`"}`) }

func (s *KMSServer) call(operation, body string) []byte {
	s.t.Helper()
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.URL, strings.NewReader(body))
	must(s.t, err)
	req.Header.Set("Content-Type", "application/x-amz-json-1.1")
	req.Header.Set("X-Amz-Target", "TrentService."+operation)
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	must(s.t, err)
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != http.StatusOK {
		s.t.Fatalf("%s: %s %s (%v)", operation, resp.Status, reply, err)
	}
	return reply
}
