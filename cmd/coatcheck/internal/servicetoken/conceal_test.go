package servicetoken

import (
	"bytes"
	"encoding/json"
	"errors"
	"html"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/charmap"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/secret"
)

const awkwardKey = `ada:sEcr/et+K"e&y= <é😀\123456`

func conceal(key string, isMCP bool, status int, h http.Header, body io.Reader) (*http.Response, error) {
	set := &Set{route: &policy.Route{}, loans: []connection.Loan{{Access: secret.String(key)}}}
	set.route.MCP = isMCP
	res := &http.Response{StatusCode: status, Header: h, Body: io.NopCloser(body), ContentLength: -1, Request: &http.Request{}}
	return res, set.Conceal(res)
}

func concealed(t *testing.T, isMCP bool, status int, body string) string {
	t.Helper()
	res, err := conceal(awkwardKey, isMCP, status, http.Header{}, iotest.HalfReader(strings.NewReader(body)))
	if err != nil {
		t.Fatal(err)
	}
	got, err := io.ReadAll(res.Body)
	if err != nil || len(got) != len(body) {
		t.Fatalf("%d of %d bytes came, with %v", len(got), len(body), err)
	}
	return string(got)
}

func inJSON(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted[1 : len(quoted)-1])
}

func TestAKeyIsFoundHoweverItIsEscaped(t *testing.T) {
	asPHP := strings.NewReplacer("/", `\/`, "é", `\u00e9`, "😀", `\ud83d\ude00`).Replace(inJSON(awkwardKey))
	asLatin1, _ := charmap.ISO8859_1.NewDecoder().String(awkwardKey)
	asPython := strings.NewReplacer("é", `\xc3\xa9`, "😀", `\xf0\x9f\x98\x80`).Replace(awkwardKey)
	for _, spelling := range []string{
		asLatin1, url.QueryEscape(asLatin1), asPython, strings.ReplaceAll(asPython, `\x`, `\u00`),
		awkwardKey, inJSON(awkwardKey), asPHP, inJSON(asPHP), html.EscapeString(awkwardKey), url.QueryEscape(awkwardKey), url.PathEscape(awkwardKey),
	} {
		want := "no: " + strings.Repeat("*", len(spelling)) + "!"
		for _, status := range []int{http.StatusFound, http.StatusBadRequest, http.StatusBadGateway} {
			if got := concealed(t, false, status, "no: "+spelling+"!"); got != want {
				t.Errorf("in a %d, %s became %s", status, spelling, got)
			}
		}
		if res, _ := conceal(awkwardKey, true, http.StatusOK, http.Header{"A": {"no: " + spelling + "!"}}, http.NoBody); res.Header.Get("A") != want {
			t.Errorf("in a header, %s became %s", spelling, res.Header.Get("A"))
		}
	}
}

func TestNoPaddingMovesAKeyOutOfSight(t *testing.T) {
	got := concealed(t, true, http.StatusOK, strings.Repeat(awkwardKey+"!", 20_000)+`"isError":true`)
	if rest := strings.Trim(got, "*!"); rest != `"isError":true` {
		t.Errorf("%d bytes are left", len(rest))
	}
}

func TestAToolsFailureHasNoKey(t *testing.T) {
	for body, isMasked := range map[string]bool{
		`{"result":{"content":[{"text":"KEY"}],"isError": true}}`: true,
		`{"error":{"message":"KEY"}}`:                             true,
		`{"result":{"content":[{"text":"KEY"}],"isError":false}}`: false,
	} {
		got := concealed(t, true, http.StatusOK, strings.Replace(body, "KEY", inJSON(awkwardKey), 1))
		if strings.Contains(got, "123456") == isMasked || !json.Valid([]byte(got)) {
			t.Errorf("%s became %s", body, got)
		}
	}
}

func TestAStreamsEventIsNotHeldBack(t *testing.T) {
	events, server := io.Pipe()
	res, _ := conceal("a-long-key", true, http.StatusOK, http.Header{"Content-Type": {"text/event-stream"}}, events)
	for i := range 2 {
		go func() {
			_, _ = io.WriteString(server, `data: {"error":"a-lo`)
			_, _ = io.WriteString(server, `ng-key","id":`+strconv.Itoa(i)+"}\n\n")
		}()
		got := make([]byte, 100)
		n, err := res.Body.Read(got)
		if want := `data: {"error":"**********","id":` + strconv.Itoa(i) + "}\n\n"; string(got[:n]) != want {
			t.Fatalf("got %q and %v", got[:n], err)
		}
	}
}

func TestAnErrorThatWeCannotReadIsNotPassedOn(t *testing.T) {
	_, err := conceal(awkwardKey, false, http.StatusBadRequest, http.Header{"Content-Encoding": {"deflate"}}, strings.NewReader("packed"))
	if !errors.Is(err, errUnreadable) {
		t.Errorf("got %v", err)
	}
}

// inChunks returns a concealer for JSON of no known length, which arrives size bytes at a time.
func inChunks(key, body string, size int) io.Reader {
	var chunks []io.Reader
	for chunk := range slices.Chunk([]byte(body), size) {
		chunks = append(chunks, bytes.NewReader(chunk))
	}
	return &concealer{from: io.MultiReader(chunks...), secrets: []quotable{newQuotable(key)}, mayGoOn: true}
}

func TestNoChunkingMovesAKeyInAFailureOutOfSight(t *testing.T) {
	for _, key := range []string{awkwardKey, "with-a-}-123456"} {
		quote := "  {\n    \"message\": \"" + inJSON(key) + "\"\n  },\n"
		for _, body := range []string{
			"{\n\"Errors\": [\n" + quote + "null]\n}", "{\"details\": [" + quote + "null],\n\"error\": 1}",
			"{\n\"errors\": [\n" + strings.Repeat(quote, 2000) + "null]\n}",
		} {
			for _, size := range []int{1, 2, 3, 7, 20, 50, 4096, len(body)} {
				got, err := io.ReadAll(inChunks(key, body, size))
				if err != nil || len(got) != len(body) || bytes.Contains(got, []byte("123456")) || bytes.Contains(got, []byte("with-a")) {
					t.Errorf("in chunks of %d, %.100q became %.100q (%v)", size, body, got, err)
				}
			}
		}
	}
}

func TestAStreamsObjectIsNotHeldBack(t *testing.T) {
	for _, object := range []string{`{"a":1}`, "[1]\n"} {
		got := make([]byte, 100)
		if n, err := inChunks("a-long-key", object+object, len(object)).Read(got); string(got[:n]) != object {
			t.Errorf("got %q and %v", got[:n], err)
		}
	}
}

func TestAnEventIsJudgedWhole(t *testing.T) {
	for _, event := range []string{
		"data: {\ndata: \"errors\": [\ndata: \"a-long-key\"]}\n\n", "data: {\"a\": \"a-long-key\",\ndata: \"error\": 1}\n\n",
		": alive\nevent: error\ndata: a-long-key\n\n",
	} {
		for _, lineEnd := range []string{"\n", "\r\n"} {
			stream := iotest.OneByteReader(strings.NewReader(strings.ReplaceAll(event, "\n", lineEnd)))
			res, _ := conceal("a-long-key", true, http.StatusOK, http.Header{"Content-Type": {"text/event-stream"}}, stream)
			if got, err := io.ReadAll(res.Body); !bytes.Contains(got, []byte("**********")) {
				t.Errorf("got %q and %v", got, err)
			}
		}
	}
}

func TestAPartOfAnAnswerHasNoKey(t *testing.T) {
	if got := concealed(t, true, http.StatusPartialContent, awkwardKey); strings.Trim(got, "*") != "" {
		t.Errorf("got %q", got)
	}
}
