package aws_test

import (
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store/dynamostore"
)

type policy struct {
	Statement []struct {
		Effect    string                         `yaml:"Effect"`
		Action    []string                       `yaml:"Action"`
		Condition map[string]map[string][]string `yaml:"Condition"`
	} `yaml:"Statement"`
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	return b
}

// load reads YAML, and so JSON too.
func load[T any](t *testing.T, path string) (v T) {
	t.Helper()
	must(t, yaml.Unmarshal(read(t, path), &v))
	return v
}

func TestPoliciesAllowExactlyTheCallsThatWeMake(t *testing.T) {
	// Each call of the SDK takes a struct that is named after its action.
	input := regexp.MustCompile(`&(dynamodb|kms)\.(\w+)Input\{`)
	var called, allowed []string
	for _, dir := range []string{"store/dynamostore", "keyring/awskms", "internal/storeurl/dynamourl"} {
		files, err := filepath.Glob("../../" + dir + "/*.go")
		must(t, err)
		for _, file := range files {
			if !strings.HasSuffix(file, "_test.go") {
				for _, m := range input.FindAllStringSubmatch(string(read(t, file)), -1) {
					called = append(called, m[1]+":"+m[2])
				}
			}
		}
	}
	for _, file := range []string{"policy.json", "operator-policy.json"} {
		for _, s := range load[policy](t, file).Statement {
			allowed = append(allowed, s.Action...)
		}
	}
	slices.Sort(called)
	slices.Sort(allowed)
	if called, allowed = slices.Compact(called), slices.Compact(allowed); !slices.Equal(called, allowed) {
		t.Errorf("the code calls %v\nthe policies allow %v", called, allowed)
	}
}

// Scan is for keep-alive.
func TestAReplicaMayMakeEveryCallOfTheStore(t *testing.T) {
	var allowed []string
	for _, s := range load[policy](t, "policy.json").Statement {
		allowed = append(allowed, s.Action...)
	}
	for _, action := range []string{"GetItem", "PutItem", "DeleteItem", "Query", "Scan"} {
		if !slices.Contains(allowed, "dynamodb:"+action) {
			t.Errorf("policy.json denies %s", action)
		}
	}
}

func TestTemplateHasTheSamePolicy(t *testing.T) {
	type template struct {
		Resources map[string]struct {
			Properties struct {
				PolicyDocument policy `yaml:"PolicyDocument"`
			} `yaml:"Properties"`
		} `yaml:"Resources"`
	}
	got := load[template](t, "template.yaml").Resources["Policy"].Properties.PolicyDocument
	if want := load[policy](t, "policy.json"); !reflect.DeepEqual(got, want) {
		t.Errorf("the template has %v\npolicy.json has %v", got, want)
	}
}

func TestTemplateMakesATableThatOpens(t *testing.T) {
	moto := testserver.Moto(t)
	moto.Setenv(t)
	form := url.Values{
		"Action": {"CreateStack"}, "Version": {"2010-05-15"}, "StackName": {"test"},
		"Capabilities.member.1": {"CAPABILITY_IAM"}, "TemplateBody": {string(read(t, "template.yaml"))},
	}
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+moto.Addr, strings.NewReader(form.Encode()))
	must(t, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	// moto checks no signature, but reads the service's name from it.
	req.Header.Set("Authorization", "AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/cloudformation/aws4_request")
	resp, err := http.DefaultClient.Do(req)
	must(t, err)
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(resp.Body)
		t.Fatalf("CreateStack: %s\n%s", resp.Status, body)
	}

	s, err := dynamostore.Open(t.Context(), moto.URL)
	must(t, err)
	must(t, s.Close())
}
